"""The one way in to training, for `tpmppo train` and `tpmppo reproduce` alike."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

from policy.policy_file import PolicyFile
from policy.registry import learners
from policy.training.curve import Curve, Point
from policy.training.run import Run
from tpmppo.errors import InputError, require_extra


def learner_of(run: Run) -> Callable[[Run, Curve], PolicyFile]:
    known = learners(run.scenario.batching)
    if run.algorithm not in known:
        raise InputError(
            f"There is no algorithm {run.algorithm!r} for {run.scenario.batching} batching. "
            f"Choose from: {', '.join(known)}."
        )
    require_extra("train", "torch")
    learner: Callable[[Run, Curve], PolicyFile] = import_module(known[run.algorithm].trainer).train
    return learner


def train(run: Run, on_point: Callable[[Point], object] | None = None) -> tuple[PolicyFile, list[Point]]:
    """The trained policy and its learning curve. The same run gives the same weights."""
    learner = learner_of(run)
    with _training_mode(run.seed):
        curve = Curve(on_point)
        return learner(run, curve), curve.points


@contextmanager
def _training_mode(seed: int) -> Iterator[None]:
    import torch

    threads, thresholds = torch.get_num_threads(), gc.get_threshold()
    # Sums split over threads round differently, and networks this small gain nothing from more.
    torch.set_num_threads(1)
    # The simulator makes many small objects and no cycles; by default the collector keeps rescanning them.
    gc.set_threshold(500_000)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)
        gc.set_threshold(*thresholds)
