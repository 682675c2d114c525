"""Disk: what fills each disk, item by item and folder by folder."""
