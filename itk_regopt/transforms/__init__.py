"""Linear, B-spline, dense and space-time transforms."""
