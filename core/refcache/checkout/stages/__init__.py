"""A directory on its way to a fresh clone: Found, then Prepared, then Written. Each is made from the last.

Nothing that a job could have changed is believed. The git directory is made anew, and the index is
replaced by the copy that we saved, so every file touched since then shows as changed.
"""
