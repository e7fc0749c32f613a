"""A pool of processes, by default one for each core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from tpmppo.errors import TpmppoError

# One thread a worker, and never the working directory on its import path.
_WORKER_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONSAFEPATH": "1"}


@contextmanager
def worker_pool(
    advice: str = "Run the same command again.", workers: int | None = None
) -> Iterator[ProcessPoolExecutor]:
    """However the block ends, no worker outlives it. `advice` is for the user, if a worker is killed."""
    os.environ.update(_WORKER_ENVIRONMENT)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers or cores, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            yield pool
        except BrokenProcessPool as error:
            raise TpmppoError(f"A worker was killed, perhaps for lack of memory. {advice}") from error
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
