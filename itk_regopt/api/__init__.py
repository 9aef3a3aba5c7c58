"""The plain functions and their results: the interface for scripts."""
