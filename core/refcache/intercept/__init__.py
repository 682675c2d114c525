"""Sends plain git's fetches through the cache. On any doubt, a request goes to the server unchanged.

`shim.py` installs a `git` for PATH. For a fetch, its scripts start `relay.py` between git and the **helper**,
which is git's own HTTP helper or the job's ssh. `conversation.py` passes their messages on, and gives a fetch
to `fetch.py`. That answers it with `from_cache.py`, or keeps a copy of the server's answer with
`from_server.py`. `containers/` does the same for git in a container, and `lfs/` serves LFS files.
"""
