"""Optimizers. They use NumPy and SciPy only, and know nothing of images."""
