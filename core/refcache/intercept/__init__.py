"""Serving plain git's HTTP fetches from the mirrors. On any doubt, a request goes to the server."""
