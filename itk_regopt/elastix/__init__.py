"""What concerns stock elastix: the hand-over, and transform maps."""
