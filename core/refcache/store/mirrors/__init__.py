"""Bare repositories in the cache: finding, filling and mending them."""
