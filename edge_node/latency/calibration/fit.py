"""A latency profile from measured batches, with the error to expect of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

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
_BASIC_COSTS = "fixed_s", "prefill_s_per_token", "step_s", "cached_s_per_token"
# Attention is too small a part of shorter prompts, and a cost fitted to their noise would ruin long ones.
_LONG_PROMPT_TOKENS = 1024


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


def fit_profile(measurements: Sequence[Measurement], *, probed: bool = False) -> Fit:
    """Non-negative least squares on relative error. Raises InputError for data that no profile describes.

    An engine that was `probed` with one batch size can run no other, so that is enough.
    """
    if len(measurements) > MOST_ROWS:
        raise InputError(f"A fit takes at most {MOST_ROWS:,} rows. Average the repeats, or take a sample.")
    # In a fixed order, so that the order of a file's rows never changes a result.
    timed = sorted(filter(_has_latency, measurements), key=lambda one: (one.shape, one.latency_s))
    aside = [(one, OutlierReason.NO_LATENCY) for one in measurements if not _has_latency(one)]
    least_sizes = 1 if probed and len({one.batch_size for one in measurements}) == 1 else 2
    _check_variety(timed, aside, least_sizes)

    kv_tokens = np.array([one.kv_tokens for one in timed], dtype=float)
    reasons = outliers(_terms(timed, _BASIC_COSTS + _optional_costs(timed)), kv_tokens)
    aside += [(timed[row], reason) for row, reason in reasons.items()]
    kept = [one for row, one in enumerate(timed) if row not in reasons]
    _check_variety(kept, aside, least_sizes)

    shapes = np.unique([one.shape for one in kept], axis=0, return_inverse=True)[1].ravel()
    # An optional cost is kept only if it lowers the leave-one-out error.
    optional = _optional_costs(kept)
    choices = [_BASIC_COSTS + some for n in range(len(optional) + 1) for some in combinations(optional, n)]
    ratios, costs = min(
        ((held_out_ratios(_terms(kept, costs), shapes), costs) for costs in choices),
        key=lambda candidate: float(abs(candidate[0] - 1).mean()),
    )
    profile = LatencyProfile(**dict(zip(costs, least_squares(_terms(kept, costs)).tolist(), strict=True)))
    profile = replace(profile, step_s=max(profile.step_s, _SHORTEST_STEP_S))
    fit = Fit(
        profile,
        [Row(one, ratio * one.latency_s) for one, ratio in zip(kept, ratios.tolist(), strict=True)],
        [Row(one, one.predicted_s(profile), reason) for one, reason in aside],
    )
    constant = np.array([[1 / one.latency_s] for one in kept])
    _check_quality(fit, constant_error=float(np.median(abs(held_out_ratios(constant, shapes) - 1))))
    return fit


def _has_latency(measurement: Measurement) -> bool:
    return 1e-9 < measurement.latency_s < 1e9


def _optional_costs(measurements: Sequence[Measurement]) -> tuple[str, ...]:
    """Those that these rows can show. If outputs grow in step with prompts, both look like basic costs."""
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
