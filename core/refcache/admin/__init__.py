"""Seeing and managing what a cache holds."""
