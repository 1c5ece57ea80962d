"""What all readers share: bytes into numbers, and elements into a raw mesh."""
