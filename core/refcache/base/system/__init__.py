"""The machine below git: files, mounts, processes and users."""
