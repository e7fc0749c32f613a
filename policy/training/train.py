"""The one way in to training, for `tpmppo train` and `tpmppo reproduce` alike."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

from policy.policy_file import PolicyFile
from policy.registry import learners
from policy.training.config import TrainingConfig
from policy.training.curve import Curve, Point
from tpmppo.errors import InputError, require_extra


def learner_of(config: TrainingConfig) -> Callable[[TrainingConfig, Curve], PolicyFile]:
    known = learners(config.scenario.batching)
    if config.algorithm not in known:
        raise InputError(
            f"There is no algorithm {config.algorithm!r} for {config.scenario.batching} batching. "
            f"Choose from: {', '.join(known)}."
        )
    require_extra("train", "torch")
    learner: Callable[[TrainingConfig, Curve], PolicyFile] = import_module(
        known[config.algorithm].trainer
    ).train
    return learner


def train(
    config: TrainingConfig, on_point: Callable[[Point], object] | None = None
) -> tuple[PolicyFile, list[Point]]:
    """The trained policy and its learning curve. The same run gives the same weights."""
    learner = learner_of(config)
    with _training_mode(config.seed):
        curve = Curve(on_point)
        return learner(config, curve), curve.points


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
