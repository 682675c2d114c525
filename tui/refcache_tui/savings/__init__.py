"""Savings: what the cache gives in return for its space."""
