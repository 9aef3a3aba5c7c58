"""The plain functions and their results: the door for scripts."""
