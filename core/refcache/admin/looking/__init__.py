"""Looking: what a cache holds and how it has been used. Nothing here deletes."""
