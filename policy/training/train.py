"""The one way in to training, for `tpmppo train` and `tpmppo reproduce` alike."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import cast

from tpmppo.errors import InputError, require_extra
from ..network import one_thread
from ..policy_file import PolicyFile
from ..registry import learners
from .config import TrainingConfig
from .curve import Curve, CurvePoint, OnPoint

Trainer = Callable[[TrainingConfig, Curve], PolicyFile]


def trainer_of(config: TrainingConfig) -> Trainer:
    known = learners(config.scenario.batching)
    if config.algorithm not in known:
        raise InputError(
            f"There is no algorithm {config.algorithm!r} for {config.scenario.batching} batching. "
            f"Choose from: {', '.join(known)}."
        )
    require_extra("train", "torch")
    return cast(Trainer, import_module(known[config.algorithm].trainer).train)


def train(config: TrainingConfig, on_point: OnPoint | None = None) -> tuple[PolicyFile, list[CurvePoint]]:
    """The trained policy and its learning curve. The same configuration gives the same weights."""
    trainer = trainer_of(config)
    with _training_mode(config.seed):
        curve = Curve(on_point)
        return trainer(config, curve), curve.points


@contextmanager
def _training_mode(seed: int) -> Iterator[None]:
    import torch

    threads, thresholds = torch.get_num_threads(), gc.get_threshold()
    # Sums split over threads round differently, and networks this small gain nothing from more.
    torch.set_num_threads(1)
    # The simulator makes many small objects and no cycles; by default the collector keeps rescanning them.
    gc.set_threshold(500_000)
    try:
        with torch.random.fork_rng(devices=[]), one_thread():
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)
        gc.set_threshold(*thresholds)
