"""A latency profile from measured batches, with the error to expect of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from edge_node.latency.calibration.outliers import OutlierReason, outliers
from edge_node.latency.calibration.regression import Array, held_out_ratios, least_squares
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.shape import uniform_shape

FEWEST_SHAPES = 6
MOST_ROWS = 5_000
MOST_MEDIAN_ERROR = 0.3
MOST_MEAN_ERROR = 0.6
# A scenario's profile needs a step time above 0.
_SHORTEST_STEP_S = 1e-6
_UNIT_PROFILES = [LatencyProfile(*unit) for unit in np.eye(len(fields(LatencyProfile))).tolist()]


@dataclass(frozen=True, slots=True)
class Measurement:
    """One batch of equal requests. The token counts are per request."""

    batch_size: int
    input_tokens: int
    output_tokens: int
    latency_s: float
    label: str = ""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.batch_size, self.input_tokens, self.output_tokens

    @property
    def kv_tokens(self) -> int:
        return self.batch_size * (self.input_tokens + self.output_tokens)

    def predicted_s(self, profile: LatencyProfile) -> float:
        size, prompt, output = map(float, self.shape)
        return inference_s(profile, uniform_shape(size, prompt, output))

    def __str__(self) -> str:
        shape = f"batch {self.batch_size}, {self.input_tokens} in, {self.output_tokens} out"
        return f"{self.label} ({shape})" if self.label else shape


@dataclass(frozen=True, slots=True)
class Row:
    """A fitted row's prediction is its leave-one-out one. A row with a `reason` was set aside."""

    measurement: Measurement
    predicted_s: float
    reason: OutlierReason | None = None

    @property
    def error(self) -> float:
        return abs(self.predicted_s / self.measurement.latency_s - 1)


@dataclass(frozen=True, slots=True)
class Fit:
    profile: LatencyProfile
    fitted: list[Row]
    set_aside: list[Row]

    @property
    def mean_error(self) -> float:
        return sum(row.error for row in self.fitted) / len(self.fitted)

    @property
    def max_error(self) -> float:
        return max(row.error for row in self.fitted)


def fit_profile(measurements: Sequence[Measurement]) -> Fit:
    """Non-negative least squares on relative error. Raises InputError for data that no profile describes."""
    if len(measurements) > MOST_ROWS:
        raise InputError(f"A fit takes at most {MOST_ROWS:,} rows. Average the repeats, or take a sample.")
    # In a fixed order, so that the order of a file's rows never changes a result.
    timed = sorted(filter(_has_latency, measurements), key=lambda one: (one.shape, one.latency_s))
    aside = [(one, OutlierReason.NO_LATENCY) for one in measurements if not _has_latency(one)]
    _check_variety(timed, aside)

    reasons = outliers(_terms(timed), np.array([one.kv_tokens for one in timed], dtype=float))
    aside += [(timed[row], reason) for row, reason in reasons.items()]
    kept = [one for row, one in enumerate(timed) if row not in reasons]
    _check_variety(kept, aside)

    terms = _terms(kept)
    shapes = np.unique([one.shape for one in kept], axis=0, return_inverse=True)[1].ravel()
    # The fifth term is kept only if it lowers the leave-one-out error.
    ratios, terms = min(
        ((held_out_ratios(some, shapes), some) for some in (terms[:, :4], terms)),
        key=lambda candidate: float(abs(candidate[0] - 1).mean()),
    )
    fixed, prefill, step, *others = least_squares(terms).tolist()
    profile = LatencyProfile(fixed, prefill, max(step, _SHORTEST_STEP_S), *others)
    fit = Fit(
        profile,
        [Row(one, ratio * one.latency_s) for one, ratio in zip(kept, ratios.tolist(), strict=True)],
        [Row(one, one.predicted_s(profile), reason) for one, reason in aside],
    )
    _check_quality(fit, constant_error=float(np.median(abs(held_out_ratios(terms[:, :1], shapes) - 1))))
    return fit


def _has_latency(measurement: Measurement) -> bool:
    return 1e-9 < measurement.latency_s < 1e9


def _terms(measurements: Sequence[Measurement]) -> Array:
    """If outputs grow in step with prompts, the fifth term cannot be told from the prefill, and stays out."""
    proportions = [math.log2(one.output_tokens / one.input_tokens) for one in measurements]
    units = _UNIT_PROFILES if max(proportions) - min(proportions) >= 1 else _UNIT_PROFILES[:4]
    return np.array([[one.predicted_s(unit) / one.latency_s for unit in units] for one in measurements])


def _check_variety(kept: Sequence[Measurement], aside: Sequence[tuple[Measurement, OutlierReason]]) -> None:
    shapes = {one.shape for one in kept}
    sizes, outputs = {one.batch_size for one in kept}, {one.output_tokens for one in kept}
    if len(shapes) < FEWEST_SHAPES or len(sizes) < 2 or len(outputs) < 2:
        left_out = "".join(f"\n  Set aside as {reason}: {one}" for one, reason in aside[:20])
        raise InputError(
            f"Cannot fit a profile: it takes {FEWEST_SHAPES} different batches, with 2 batch sizes and "
            f"2 output lengths, and the usable rows have {len(shapes)}, {len(sizes)} and {len(outputs)}. "
            f"Measure more.{left_out}"
        )


def _check_quality(fit: Fit, constant_error: float) -> None:
    strays = sum(row.reason in (OutlierReason.TOO_FAST, OutlierReason.TOO_SLOW) for row in fit.set_aside)
    # The median, since one shape that is unlike the others can double the mean of a brief, noisy probe.
    median_error = np.median([row.error for row in fit.fitted])
    if strays > len(fit.fitted) / 2:
        problem = f"{strays} rows disagree with the other {len(fit.fitted)}"
    elif median_error > MOST_MEDIAN_ERROR or fit.mean_error > MOST_MEAN_ERROR:
        problem = (
            f"the leave-one-out error has a mean of {fit.mean_error:.0%}, and a median of {median_error:.0%}"
        )
    elif median_error > 0.6 * constant_error or constant_error < 0.01:
        problem = "the latency does not grow with the work"
    else:
        return
    raise InputError(
        f"Cannot fit a profile: {problem}. Check that each row is the time of one whole batch, "
        "all on the same engine, with nothing else running on it."
    )
