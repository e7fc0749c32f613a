"""95% confidence intervals over episodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Self

import numpy as np
from scipy.special import stdtrit

_UPPER_QUANTILE = 0.975  # of a two-sided 95% interval


@dataclass(frozen=True)
class Estimate:
    """An estimate with a confidence interval by the delta method.

    `influences` has each episode's linearized contribution, so that two estimates can be paired by episode.
    """

    value: float
    influences: Sequence[float]

    @classmethod
    def mean(cls, samples: Sequence[float]) -> Self:
        return cls(fmean(samples), samples)

    @classmethod
    def ratio(cls, parts: Sequence[float], wholes: Sequence[float]) -> Self:
        """A ratio of sums."""
        whole = fmean(wholes) or 1.0
        ratio = fmean(parts) / whole
        return cls(ratio, [(p - ratio * w) / whole for p, w in zip(parts, wholes, strict=True)])

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The difference on the same episodes."""
        return Estimate(self.value - other.value, np.subtract(self.influences, other.influences).tolist())

    def gain_over(self, other: "Estimate") -> "Estimate":
        """The paired relative gain: self / other − 1."""
        base = other.value or math.nan
        ratio = self.value / base
        influences = [(a - ratio * b) / base for a, b in zip(self.influences, other.influences, strict=True)]
        return Estimate(ratio - 1, influences)

    @property
    def margin(self) -> float | None:
        """The half-width of the 95% Student's t interval. None if there is only one episode."""
        if (count := len(self.influences)) < 2:
            return None
        return float(stdtrit(count - 1, _UPPER_QUANTILE) * np.std(self.influences, ddof=1) / math.sqrt(count))

    def is_above(self, bound: float) -> bool:
        """Whether the whole interval lies above `bound`."""
        return self.value - (self.margin or 0.0) > bound

    def is_below(self, bound: float) -> bool:
        return self.value + (self.margin or 0.0) < bound

    def __format__(self, spec: str) -> str:
        margin = self.margin
        return f"{self.value:{spec}}" + ("" if margin is None else f" ± {margin:{spec.lstrip('+')}}")
