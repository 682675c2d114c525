"""Exports, and making mirrors from them. A job loads this only on a miss, and only with a seed set."""
