"""An S3 server on loopback, which keeps each bucket in a folder. It reads a folder only once."""

import socket
import subprocess
import sys
from pathlib import Path

from tests.support.machine import wait_for

KEY, SECRET = "test-access-key", "test-secret-key"


def s3_variables(endpoint):
    """Always all of them: without keys or an endpoint, a client asks the cloud."""
    return {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_ENDPOINT_URL": endpoint}


class S3Server:
    def __init__(self, root):
        self.bucket = root / "bucket"
        self.bucket.mkdir(parents=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._address = probe.getsockname()
        rclone = Path(sys.executable).with_name("rclone")
        where = f"127.0.0.1:{self._address[1]}"
        options = ["--addr", where, "--auth-key", f"{KEY},{SECRET}", "--config", "", "--etag-hash", ""]
        self._process = subprocess.Popen(
            [rclone, "serve", "s3", *options, root],
            env={"HOME": str(root), "TMPDIR": str(root.parent)},
            stderr=subprocess.DEVNULL,
        )
        self.variables = s3_variables(f"http://{where}")
        wait_for(self._answers)

    def _answers(self):
        assert self._process.poll() is None, "rclone has ended"
        with socket.socket() as client:
            return client.connect_ex(self._address) == 0

    def close(self):
        self._process.kill()
        self._process.wait()
