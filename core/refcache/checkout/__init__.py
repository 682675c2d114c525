"""Bringing a directory to the state of a fresh clone."""
