"""The directories that jobs check out into: finding them, measuring them, and emptying one."""
