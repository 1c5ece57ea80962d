"""What belongs to one shape of cell: its bases, its weak gradient and its degree r."""
