"""Where two images fit: one score, for the start of a registration and for its verdict."""
