"""The learning curve: one point per update, with the usual diagnostics."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from tpmppo.files.atomic import write_csv
from tpmppo.model.tally import Tally


class Diagnostics(NamedTuple):
    approx_kl: float
    clip_fraction: float
    entropy: float
    value_loss: float
    explained_variance: float


class CurvePoint(NamedTuple):
    """`episodes`, `steps` and `cpu_s` count from the start. The scores are one update's means."""

    episodes: int
    steps: int
    cpu_s: float
    steps_per_s: float
    reward: float
    goodput: float
    goodput_ratio: float
    diagnostics: Diagnostics | None
    gain_over_deadline: float | None  # in goodput ratio, on validation workloads

    def summary(self) -> str:
        line = (
            f"episode {self.episodes:>5}  goodput {self.goodput:6.1f}  ratio {self.goodput_ratio:.3f}  "
            f"reward {self.reward:.3f}  {self.steps_per_s:,.0f} steps/s"
        )
        if ppo := self.diagnostics:
            line += (
                f"  KL {ppo.approx_kl:.4f}  clipped {ppo.clip_fraction:.2f}  entropy {ppo.entropy:.2f}  "
                f"explained variance {ppo.explained_variance:.2f}"
            )
        if self.gain_over_deadline is not None:
            line += f"  over deadline {self.gain_over_deadline:+.3f}"
        return line


OnPoint = Callable[[CurvePoint], object]


class Curve:
    def __init__(self, on_point: OnPoint | None = None) -> None:
        self.points: list[CurvePoint] = []
        self._on_point = on_point
        self.workers_cpu_s = 0.0
        self._started_s = time.process_time()

    def add(
        self,
        episodes: Sequence[Tally],
        steps: int,
        diagnostics: Diagnostics | None = None,
        gain_over_deadline: float | None = None,
    ) -> None:
        """Record one update, which learned from these episodes, of this many steps in all."""
        count = len(episodes)
        if self.points:
            count, steps = count + self.points[-1].episodes, steps + self.points[-1].steps
        cpu_s = time.process_time() - self._started_s + self.workers_cpu_s
        totals = Tally.pooled(episodes).totals()
        scores = totals["reward"], totals["goodput"], totals["goodput_ratio"]
        steps_per_s = steps / max(cpu_s, 1e-9)
        point = CurvePoint(count, steps, cpu_s, steps_per_s, *scores, diagnostics, gain_over_deadline)
        self.points.append(point)
        if self._on_point:
            self._on_point(point)


def write_curve(path: Path, points: Sequence[CurvePoint]) -> None:
    """As CSV. A learner without PPO leaves the diagnostics empty. One that validates adds a column."""
    columns: tuple[str, ...] = CurvePoint._fields[:-2] + Diagnostics._fields
    if any(point.gain_over_deadline is not None for point in points):
        columns += ("gain_over_deadline",)
    none = [None] * len(Diagnostics._fields)
    rows = ([*point[:-2], *(point.diagnostics or none), point.gain_over_deadline] for point in points)
    write_csv(path, columns, (row[: len(columns)] for row in rows))
