"""The equations that wgcli solves."""
