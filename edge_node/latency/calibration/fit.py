"""Fitting a latency profile to measured batches: set outliers aside, solve, and estimate the error.

A profile is linear in its costs. The matrix `terms` has a row for each batch and a column for each cost: how
much of that cost the batch pays, divided by its measured latency. So `terms @ costs` is predicted over
measured latency, and a perfect fit makes it 1 in every row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.shape import uniform_shape

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

FEWEST_SHAPES = 6
MOST_ROWS = 5_000
MOST_MEDIAN_ERROR = 0.3
MOST_MEAN_ERROR = 0.6
# A fit's error must be below this share of a constant's, and a constant must be off by this much at least.
_MOST_SHARE_OF_CONSTANT_ERROR, _LEAST_CONSTANT_ERROR = 0.6, 0.01
_SHORTEST_STEP_S = 1e-6  # A scenario's profile needs a step time above 0.
_BASIC_COSTS: tuple[str, ...] = "fixed_s", "prefill_s_per_token", "step_s", "cached_s_per_token"
# Attention's cost is fitted only if some prompt is this long. In shorter ones it is lost in the noise.
_LONG_PROMPT_TOKENS = 1024
_READ_PROMPT_TOKENS = 200  # Likewise for the cost of reading the cache, in a slow engine's brief probe.

# A row's *slowness* is log(measured / predicted). An outlier's is this many standard errors from 0.
_STANDARD_ERRORS = 3
# It is also beyond `_STRAY`. Where there are too few rows to estimate the noise, it is beyond `_GROSS`.
_STRAY, _GROSS = math.log(1.25), math.log(3)
_SPARE_ROWS_FOR_NOISE = 4
# Past the KV capacity latency first creeps up, and then jumps.
_CREEP, _JUMP = math.log(1.05), math.log(1.15)
_MOST_CAPACITIES_TRIED, _LEAST_SHARE_BELOW_CAPACITY = 50, 0.4
_ROBUST_ROUNDS, _NEGLIGIBLE_SLOWNESS = 40, 1e-3
_MEDIAN_DEVIATION = 0.6745  # The median absolute value of normal noise, in standard deviations.
_TINY, _RIDGE = 1e-30, 1e-9  # Against a division by zero, and a singular matrix.


class OutlierReason(StrEnum):
    NO_LATENCY = "no latency"
    TOO_FAST = "too fast"
    TOO_SLOW = "too slow"
    PAST_CAPACITY = "past the KV capacity"


@dataclass(frozen=True, slots=True)
class Measurement:
    """One batch of equal requests. The token counts are per request.

    With `decode_only`, its time runs from the first token.
    """

    batch_size: int
    input_tokens: int
    output_tokens: int
    latency_s: float
    label: str = ""
    decode_only: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.batch_size, self.input_tokens, self.output_tokens

    @property
    def kv_tokens(self) -> int:
        return self.batch_size * (self.input_tokens + self.output_tokens)

    def predicted_s(self, profile: LatencyProfile) -> float:
        size, prompt, output = map(float, self.shape)
        batch = uniform_shape(size, prompt, output)
        return profile.decode_s(batch) if self.decode_only else inference_s(profile, batch)

    def __str__(self) -> str:
        shape = f"batch {self.batch_size}, {self.input_tokens} in, {self.output_tokens} out"
        shape += ", decoding only" if self.decode_only else ""
        return f"{self.label} ({shape})" if self.label else shape


@dataclass(frozen=True, slots=True)
class Row:
    """A measurement beside its prediction, made without it. A row with a `reason` is an outlier."""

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


def fit_profile(measurements: Sequence[Measurement], *, probed: bool = False) -> Fit:
    """Non-negative least squares on relative error. Raises InputError for data that no profile describes.

    It takes two batch sizes, unless the rows were `probed` from an engine that runs one request at a time.
    """
    if len(measurements) > MOST_ROWS:
        raise InputError(f"A fit takes at most {MOST_ROWS:,} rows. Average the repeats, or take a sample.")
    # In a fixed order, so that the order of a file's rows never changes a result.
    timed = sorted(filter(_has_latency, measurements), key=lambda one: (one.shape, one.latency_s))
    aside = [(one, OutlierReason.NO_LATENCY) for one in measurements if not _has_latency(one)]
    least_sizes = 1 if probed and len({one.batch_size for one in measurements}) == 1 else 2
    _check_variety(timed, aside, least_sizes)

    kv_tokens = np.array([one.kv_tokens for one in timed], dtype=float)
    reasons = _outliers(_terms(timed, _BASIC_COSTS + _optional_costs(timed)), kv_tokens)
    aside += [(timed[row], reason) for row, reason in reasons.items()]
    kept = [one for row, one in enumerate(timed) if row not in reasons]
    _check_variety(kept, aside, least_sizes)

    shapes = np.unique([one.shape for one in kept], axis=0, return_inverse=True)[1].ravel()
    # An optional cost is kept only if it lowers the leave-one-out error.
    optional, basic = _optional_costs(kept), _BASIC_COSTS
    if probed and max(one.input_tokens for one in kept) < _READ_PROMPT_TOKENS:
        basic = _BASIC_COSTS[:-1]
    choices = [basic + some for n in range(len(optional) + 1) for some in combinations(optional, n)]
    ratios, costs = min(
        ((_held_out_ratios(_terms(kept, costs), shapes), costs) for costs in choices),
        key=lambda candidate: float(abs(candidate[0] - 1).mean()),
    )
    profile = LatencyProfile(**dict(zip(costs, _least_squares(_terms(kept, costs)).tolist(), strict=True)))
    profile = replace(profile, step_s=max(profile.step_s, _SHORTEST_STEP_S))
    fit = Fit(
        profile,
        [Row(one, ratio * one.latency_s) for one, ratio in zip(kept, ratios.tolist(), strict=True)],
        [Row(one, one.predicted_s(profile), reason) for one, reason in aside],
    )
    constant = np.array([[1 / one.latency_s] for one in kept])
    _check_quality(fit, constant_error=float(np.median(abs(_held_out_ratios(constant, shapes) - 1))))
    return fit


def _has_latency(measurement: Measurement) -> bool:
    return 1e-9 < measurement.latency_s < 1e9


def _optional_costs(measurements: Sequence[Measurement]) -> tuple[str, ...]:
    """The optional costs that these rows can tell from the basic ones.

    That takes ratios of output to prompt that differ by a factor of two or more.
    """
    proportions = [math.log2(one.output_tokens / one.input_tokens) for one in measurements]
    if max(proportions) - min(proportions) < 1:
        return ()
    shown = {
        "generated_s_per_token": len({one.batch_size for one in measurements}) > 1,
        "attention_s_per_pair": max(one.input_tokens for one in measurements) >= _LONG_PROMPT_TOKENS,
    }
    return tuple(filter(shown.get, shown))


def _terms(measurements: Sequence[Measurement], costs: Sequence[str]) -> Array:
    units = [LatencyProfile(**{cost: 1.0}) for cost in costs]
    return np.array([[one.predicted_s(unit) / one.latency_s for unit in units] for one in measurements])


def _check_variety(
    kept: Sequence[Measurement], aside: Sequence[tuple[Measurement, OutlierReason]], least_sizes: int
) -> None:
    shapes = {one.shape for one in kept}
    sizes, outputs = {one.batch_size for one in kept}, {one.output_tokens for one in kept}
    if len(shapes) < FEWEST_SHAPES or len(sizes) < least_sizes or len(outputs) < 2:
        left_out = "".join(f"\n  Set aside as {reason}: {one}" for one, reason in aside[:20])
        raise InputError(
            f"Cannot fit a profile: it takes {FEWEST_SHAPES} different batches, with {least_sizes} batch "
            f"sizes and 2 output lengths, and the usable rows have {len(shapes)}, {len(sizes)} and "
            f"{len(outputs)}. Measure more.{left_out}"
        )


def _check_quality(fit: Fit, constant_error: float) -> None:
    strays = sum(row.reason in (OutlierReason.TOO_FAST, OutlierReason.TOO_SLOW) for row in fit.set_aside)
    # The stricter limit is on the median: in a brief, noisy probe, one odd batch can double the mean.
    median_error = np.median([row.error for row in fit.fitted])
    if strays > len(fit.fitted) / 2:
        problem = f"{strays} rows disagree with the other {len(fit.fitted)}"
    elif median_error > MOST_MEDIAN_ERROR or fit.mean_error > MOST_MEAN_ERROR:
        problem = (
            f"the leave-one-out error has a mean of {fit.mean_error:.0%}, and a median of {median_error:.0%}"
        )
    elif (
        median_error > _MOST_SHARE_OF_CONSTANT_ERROR * constant_error
        or constant_error < _LEAST_CONSTANT_ERROR
    ):
        problem = "the latency does not grow with the work"
    else:
        return
    raise InputError(
        f"Cannot fit a profile: {problem}. Check that each row is the time of one whole batch, "
        "all on the same engine, with nothing else running on it."
    )


def _outliers(terms: Array, kv_tokens: Array) -> dict[int, OutlierReason]:
    """The rows to set aside. The noisier the data, the further off a row has to be."""
    found: dict[int, OutlierReason] = {}
    kept = np.ones(len(terms), dtype=bool)

    def set_aside(rows: Mask, reason: OutlierReason) -> None:
        found.update(dict.fromkeys(np.flatnonzero(kept & rows).tolist(), reason))
        kept[rows] = False

    # First, since a row that is far too fast would hide the jump at the capacity.
    set_aside(_log_residuals(terms, kept)[0] < -_GROSS, OutlierReason.TOO_FAST)
    set_aside(_past_capacity(terms, kv_tokens, kept), OutlierReason.PAST_CAPACITY)
    if kept.sum() > terms.shape[1]:
        slowness, error = _log_residuals(terms, kept)
        least = _STRAY if _can_estimate_noise(terms[kept]) else _GROSS
        tolerance = np.maximum(least, _STANDARD_ERRORS * error)
        set_aside(slowness < -tolerance, OutlierReason.TOO_FAST)
        set_aside(slowness > tolerance, OutlierReason.TOO_SLOW)
    return found


def _past_capacity(terms: Array, kv_tokens: Array, kept: Mask) -> Mask:
    """The rows beyond the engine's KV cache: from some size on, all are slower than smaller ones predict."""
    sizes = np.unique(kv_tokens[kept])
    for size in sizes[:: -(1 + len(sizes) // _MOST_CAPACITIES_TRIED)][::-1]:
        below, above = kept & (kv_tokens < size), kept & (kv_tokens >= size)
        if below.sum() < _LEAST_SHARE_BELOW_CAPACITY * kept.sum() or not _can_estimate_noise(terms[below]):
            continue
        slowness, error = (values[above] for values in _log_residuals(terms, below))
        if (slowness > np.maximum(_CREEP, _STANDARD_ERRORS * error)).all() and slowness.max() > _JUMP:
            return np.asarray(above)
    return np.zeros_like(kept)


def _can_estimate_noise(terms: Array) -> bool:
    """Whether enough rows are left over after a fit to tell an outlier from the noise."""
    rows, costs = terms.shape
    return bool(rows >= costs + _SPARE_ROWS_FOR_NOISE)


def _least_squares(terms: Array, targets: Array | None = None) -> Array:
    """The non-negative costs with the least squared relative error."""
    # Scale each column to at most 1: they span nine orders of magnitude, too many for the solver.
    scales = np.maximum(terms.max(axis=0), np.finfo(float).tiny)
    costs, _ = nnls(terms / scales, np.ones(len(terms)) if targets is None else targets, maxiter=1000)
    return np.asarray(costs / scales)


def _least_deviations(terms: Array) -> Array:
    """The costs with the least absolute log error, by reweighted Gauss-Newton steps.

    A row that is a hundred times too fast would dominate a least-squares fit, but not this one.
    """
    # Start with every term taking an equal share of its mean row.
    costs: Array = 1 / (terms.shape[1] * terms.mean(axis=0) + _TINY)
    for _ in range(_ROBUST_ROUNDS):
        ratios = terms @ costs
        slowness = -np.log(ratios)
        weights = 1 / np.sqrt(np.maximum(abs(slowness), _NEGLIGIBLE_SLOWNESS))
        step = _least_squares(terms * (weights / ratios)[:, None], weights * (1 + slowness))
        costs = (costs + step) / 2
    return costs


def _log_residuals(terms: Array, fitted: Mask) -> tuple[Array, Array]:
    """Each row's slowness and its standard error, under a robust fit to the rows in `fitted`."""
    ratios = terms @ _least_deviations(terms[fitted])
    slowness = -np.log(ratios)
    # Such a fit matches one row exactly for each cost, so those residuals say nothing of the noise.
    residuals = np.sort(abs(slowness[fitted]))[terms.shape[1] :]
    noise = np.median(residuals) / _MEDIAN_DEVIATION
    gradients = terms / ratios[:, None]
    gradients /= gradients[fitted].max(axis=0) + _TINY
    spread = gradients[fitted].T @ gradients[fitted] + _RIDGE * np.eye(terms.shape[1])
    leverage = (gradients * np.linalg.solve(spread, gradients.T).T).sum(axis=1)
    return slowness, noise * np.sqrt(1 + leverage)


def _held_out_ratios(terms: Array, shapes: NDArray[np.intp]) -> Array:
    """Leave-one-out: each row's predicted over measured, from a fit without the rows of its shape."""
    ratios = np.empty(len(terms))
    for shape in np.unique(shapes):
        held = shapes == shape
        ratios[held] = terms[held] @ _least_squares(terms[~held])
    return ratios
