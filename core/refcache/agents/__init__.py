"""The programs that run jobs on this machine. Nothing outside this package knows one by name."""
