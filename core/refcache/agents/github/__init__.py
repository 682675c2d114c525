"""GitHub's self-hosted runners: pointing their git at the cache, and telling whether it goes there."""
