"""Files, text, threads, signals, and what the machine allows."""
