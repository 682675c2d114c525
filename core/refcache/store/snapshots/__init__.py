"""The files of one commit, kept as a self-contained depth-1 clone."""
