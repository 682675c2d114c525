"""A client for Docker's engine. Job hooks load it, so it needs only the standard library."""
