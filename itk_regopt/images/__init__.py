"""Geometry, spline models, pyramids, masks and samplers."""
