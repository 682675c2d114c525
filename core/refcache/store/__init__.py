"""What is on disk in a cache directory."""
