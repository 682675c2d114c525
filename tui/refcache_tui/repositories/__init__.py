"""Repositories: what the git cache holds."""
