"""Parameter maps in, transform maps out, and the hand-over to stock elastix."""
