"""What a solve will cost, and how far round-off and rough data may have moved its result."""
