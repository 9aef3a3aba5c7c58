"""Parameter maps, presets and keys, and their translation into a plan."""
