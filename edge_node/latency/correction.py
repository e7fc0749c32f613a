"""Online correction: how much slower the engine is than its latency model, and how widely that varies."""

import math
from collections import deque
from collections.abc import Callable
from statistics import median

from tpmppo.model.latency import LatencyProfile, PaperLatency

# Medians ignore a lone stall, yet follow a lasting change once it fills half of their window.
_LEVEL_SAMPLES = 7
_SPREAD_SAMPLES = 15
# The 90th percentile of normal noise, in median absolute deviations.
_DEVIATIONS = 1.9
# A shorter run is ignored: its time is mostly that of the HTTP calls around the engine.
_SHORTEST_S = 0.1
# Requests that end together measure the same moment, so only one of them enters the window.
_SAMPLE_EVERY_S = 0.2
# A node that seems too slow for any work gets none, so it would never be seen to recover.
_FORGET_AFTER_S = 60.0
# Start the window with two neutral samples, so that one odd batch cannot move the median.
_PRIOR = 0.0, 0.0


class Correction:
    def __init__(self, base: PaperLatency | LatencyProfile, clock: Callable[[], float]) -> None:
        self.base = base
        self.slowdown = self.margin = 1.0
        self._clock = clock
        self._sampled_at_s = -math.inf
        self._log_ratios = deque(_PRIOR, maxlen=_SPREAD_SAMPLES)
        self._errors: deque[float] = deque(maxlen=_SPREAD_SAMPLES)

    @property
    def latency(self) -> PaperLatency | LatencyProfile:
        return self.base.scaled(self.slowdown)

    @property
    def error(self) -> float:
        """The recent mean relative error of the corrected predictions."""
        return sum(self._errors) / max(len(self._errors), 1)

    def observe(self, predicted_s: float, observed_s: float) -> None:
        """`predicted_s` is from the `base` model, for the true output lengths."""
        if max(predicted_s, observed_s) < _SHORTEST_S or min(predicted_s, observed_s) <= 0:
            return
        if self._clock() - self._sampled_at_s < _SAMPLE_EVERY_S:
            return
        self._sampled_at_s = self._clock()
        self._errors.append(abs(self.slowdown * predicted_s / observed_s - 1))
        self._log_ratios.append(math.log(observed_s / predicted_s))
        self.slowdown = math.exp(median(list(self._log_ratios)[-_LEVEL_SAMPLES:]))
        middle = median(self._log_ratios)
        self.margin = math.exp(_DEVIATIONS * median(abs(log - middle) for log in self._log_ratios))

    def forget_if_stale(self) -> None:
        """Go back to the base model if the last sample is old. Call it while the node has no work."""
        if self._clock() - self._sampled_at_s > _FORGET_AFTER_S:
            self._log_ratios, self.slowdown, self.margin = deque(_PRIOR, maxlen=_SPREAD_SAMPLES), 1.0, 1.0
            self._errors.clear()
