"""LFS files for plain git. The real git-lfs always runs, and finds the cached objects in its own folder."""
