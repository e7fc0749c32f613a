"""Runs trials on all cores."""

from collections.abc import Generator, Sequence
from concurrent.futures import as_completed
from pathlib import Path

from policy.training.workers import worker_pool
from testbed.experiments.reproduction.trial import Trial


def run_trials(trials: Sequence[Trial], folder: Path) -> Generator[Trial, None, None]:
    """Yields each trial once its result is on disk. However this ends, no worker outlives it."""
    with worker_pool("Run the same command again to resume.") as pool:
        futures = {pool.submit(trial.run, folder): trial for trial in trials}
        for future in as_completed(futures):
            future.result()
            yield futures[future]
