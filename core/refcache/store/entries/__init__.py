"""The mirrors and snapshots of a cache, as its admin sees them. Nothing here deletes."""
