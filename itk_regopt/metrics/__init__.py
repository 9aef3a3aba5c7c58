"""Similarity terms and penalties: value, gradient and curvature."""
