"""GitLab Runner, with its shell executor and its docker executor. Start with `agent.py`."""
