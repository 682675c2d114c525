"""The commands that open the UI."""
