"""Other machines, reached through the admin's own ssh."""
