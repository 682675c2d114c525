"""The commands: parse, call Cache, print."""
