"""Plain git's HTTP fetches, through the cache. On any doubt, a request goes to the server as it came."""
