"""GitHub's self-hosted runner. Start with `agent.py`."""
