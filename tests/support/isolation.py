"""The environment that tests and benchmarks run in."""

import os


def tools_path():
    """Where the tests find their own git, so that refcache can be tried with an older one on PATH."""
    return os.environ.get("TEST_TOOLS_PATH") or os.environ["PATH"]


def isolated_environment(home):
    """A throwaway HOME, and no way out: any host but loopback meets a proxy that isn't there."""
    home.mkdir(exist_ok=True)
    (home / "tmp").mkdir(exist_ok=True)
    (home / ".gitconfig").write_text("[user]\nname = Test\nemail = test@example.invalid\n")
    kept = ("PATH", "LANG", "TERM", "TEST_TOOLS_PATH", "PYTEST_CURRENT_TEST")
    return {
        **{name: os.environ[name] for name in kept if name in os.environ},
        "HOME": str(home),
        # Runners, package caches and Docker are found by looking, and the real machine's must not be.
        "REFCACHE_ONLY_UNDER": str(home.parent),
        "TMPDIR": str(home / "tmp"),
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_TERMINAL_PROMPT": "0",
        "GIT_SSH_COMMAND": "false",
        "http_proxy": "http://127.0.0.1:1",
        "https_proxy": "http://127.0.0.1:1",
        "no_proxy": "127.0.0.1,localhost",
    }
