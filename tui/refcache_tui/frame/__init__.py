"""What every full screen shares: the application's state, the header, help and the keys."""
