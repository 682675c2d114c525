"""Upkeep: filling, repacking, checking and mending."""
