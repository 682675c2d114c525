"""What git's own trace of its HTTP headers tells: whether it sent a login, and how the server answered.

Only git knows whether a helper, .netrc, a cookie or an extra header logged it in.
"""

from __future__ import annotations

import re

_LINE = r"(=> Send header|<= Recv header|== Info|=> Send (?:SSL )?data|<= Recv (?:SSL )?data)[:,] ?(.*)"
# The headers that never carry a login. Any other may carry one, as GitLab's PRIVATE-TOKEN does.
_PLAIN_HEADER = (
    r"(?i)host|user-agent|accept(-\w+)?|content-\w+|transfer-encoding|git-protocol|pragma|cache-control"
    r"|expect|connection|upgrade|http2-settings|proxy-\w+"
)
# This header shows that the server accepted git's request. A status of 200 doesn't, because a proxy sends
# that for CONNECT.
_GITS_ANSWER = r"(?i)content-type: *application/x-git-upload-pack"


def trace_variables(descriptor: int = 2) -> dict[str, str]:
    """With these, git writes the trace to that descriptor, which must be below 10."""
    return {"GIT_TRACE_CURL": str(descriptor), "GIT_TRACE_CURL_NO_DATA": "1"}


class HttpTrace:
    """One job's requests for one repository. They may come from several git processes."""

    def __init__(self, *, has_client_certificate: bool = False) -> None:
        self.sent_login = has_client_certificate
        self.was_let_in = False
        self.was_refused = False
        # Whether git got a 401 after it was let in with no login, which is how GitHub throttles.
        self.was_throttled = False

    @property
    def needed_no_login(self) -> bool:
        return self.was_let_in and not (self.sent_login or self.was_refused)

    def hear(self, line: str) -> bool:
        """Read a line of git's stderr.

        Returns whether it is part of the trace. If so it may hold a secret: don't show it.
        """
        if not (match := re.search(_LINE, line)):
            return False
        kind, text = match.groups()
        if kind == "=> Send header" and (header := re.match(r"([^\s:]+):", text)):
            self.sent_login |= not re.fullmatch(_PLAIN_HEADER, header[1])
        elif kind == "<= Recv header" and (status := re.match(r"HTTP/\S+ (\d{3})", text)):
            self._hear_status(int(status[1]))
        elif kind == "<= Recv header" and re.match(_GITS_ANSWER, text):
            self.was_let_in = True
        return True

    def _hear_status(self, status: int) -> None:
        if status == 401 and self.needed_no_login:
            self.was_throttled = True
        elif status in (401, 403, 404, 407, 410):
            self.was_refused = True
