"""The stages by which a directory becomes equal to a fresh clone: Found, Prepared, Written and Filled.

We trust nothing that a job could have changed. The git directory is made anew. The index is replaced by the
copy that we saved, so that every file that was touched since then shows as changed.
"""
