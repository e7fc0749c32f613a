"""The limit on open files, and how many clients it has room for."""

import logging
import math
import resource
import time
from contextlib import suppress

from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

# A client that is served may need a second file, for the call to its engine. A few more are accepted only to
# be told why they are refused. The last tenth is the service's own, so that its probes never lack a file.
_SERVED_SHARE, _ACCEPTED_SHARE = 0.4, 0.5
_ENOUGH_FILES = 2**20, 10_240  # macOS may state no hard limit, and still refuse the first.
_WARN_EVERY_S = 60.0

log = logging.getLogger(__name__)


def raise_open_files_limit() -> None:
    """The usual soft limit, 1,024, would be reached with some 400 clients."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _ENOUGH_FILES if hard == resource.RLIM_INFINITY else [hard]:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
            break


class OpenFiles:
    def __init__(self) -> None:
        self._warned_at_s = -math.inf
        self.read_limit()

    def read_limit(self) -> None:
        """An operator can change it while we run, with `prlimit`."""
        self._limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.most_served, self.most_accepted = _SERVED_SHARE * self._limit, _ACCEPTED_SHARE * self._limit

    def error(self) -> ApiError:
        detail = f"The limit of {self._limit} open files has room for only {int(self.most_served)} clients. "
        detail += "Raise it, as with `ulimit -n`, Docker's --ulimit nofile or systemd's LimitNOFILE."
        return ApiError(503, Reason.OVERLOADED, detail, {"Retry-After": "1"})

    def warn(self) -> None:
        if time.monotonic() > self._warned_at_s + _WARN_EVERY_S:
            self._warned_at_s = time.monotonic()
            log.warning("New clients are refused. %s", self.error())
