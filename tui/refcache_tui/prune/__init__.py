"""Prune: the plan for this machine."""
