"""Synthetic series whose motion is known exactly."""
