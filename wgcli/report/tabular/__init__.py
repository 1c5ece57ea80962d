"""Results as tables and as flat records."""
