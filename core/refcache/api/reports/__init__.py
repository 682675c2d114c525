"""Sums and history, for people and for Prometheus."""
