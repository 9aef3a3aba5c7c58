"""The solver for two images."""
