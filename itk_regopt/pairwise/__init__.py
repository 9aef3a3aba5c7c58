"""The coarse-to-fine driver for two images."""
