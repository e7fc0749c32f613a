"""Giving back the memory of large bodies.

An ended request may sit in a reference cycle, and the garbage collector runs by the number of objects, not by
their size. And what is freed in the middle of the heap, glibc keeps until it is asked.
"""

import asyncio
import ctypes
import gc

# Memory is reclaimed after one body of the first size, or after smaller ones that add up to the second.
HUGE_BODY_BYTES, RECLAIM_AFTER_BYTES = 4 * 2**20, 32 * 2**20
_DELAY_S = 1.0  # So that a burst costs one collection.


class Reclaimer:
    def __init__(self) -> None:
        self._released_bytes, self._due = 0, False

    def released(self, size_bytes: int) -> None:
        """A request with a body of this size has ended."""
        self._released_bytes += size_bytes
        if not self._due and (size_bytes >= HUGE_BODY_BYTES or self._released_bytes >= RECLAIM_AFTER_BYTES):
            self._due = True
            asyncio.get_running_loop().call_later(_DELAY_S, self._reclaim)

    def _reclaim(self) -> None:
        self._released_bytes, self._due = 0, False
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(ctypes.c_size_t(0))
