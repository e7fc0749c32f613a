"""A fade margin: planning as if every channel were some decibels worse than its estimate."""

from dataclasses import replace

import numpy as np

from tpmppo.model.channel import Link, shannon_bits_per_s
from tpmppo.model.snapshot import Snapshot


def with_margin(snapshot: Snapshot, errors: float) -> Snapshot:
    """The snapshot with each estimate lowered by `errors` × its standard error. Exact estimates stay.

    A request holds only the uplink's SNR, so the downlink is slowed by the same factor.
    """
    margin_db = errors * snapshot.estimate_error_db
    snrs_db = [snr_db for request in snapshot.requests for snr_db in request.snr_db] if margin_db else []
    if not snrs_db:
        return snapshot
    estimated, lowered = shannon_bits_per_s(1.0, np.nan_to_num(snrs_db, neginf=0) - [[0], [margin_db]])
    slowdowns, requests = iter((estimated / lowered).tolist()), []
    for request in snapshot.requests:
        if request.snr_db:
            links = zip(request.links, slowdowns, strict=False)
            request = replace(request, links=tuple(Link(up * by, down * by) for (up, down), by in links))
        requests.append(request)
    return replace(snapshot, requests=tuple(requests))
