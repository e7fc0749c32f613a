"""Online correction: how much slower the engine is than its latency model, and how widely that varies."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from tpmppo.model.latency import LatencyProfile, PaperLatency

# Medians ignore a lone stall, yet follow a lasting change once it fills half of their window.
_LEVEL_SAMPLES = 7
_SPREAD_SAMPLES = 15
# The 90th percentile of normal noise, in median absolute deviations.
_DEVIATIONS = 1.9
# A shorter run is ignored: its time is mostly that of the HTTP calls around the engine.
_SHORTEST_S = 0.1
_SHORTEST_PART_S = 0.02  # likewise, for a prefill or the decoding alone
# Requests that end together measure the same moment, so only one of them enters the window.
_SAMPLE_EVERY_S = 0.2
# An idle node forgets after this long that it was slower than its profile.
_FORGET_AFTER_S = 60.0
# A window starts with this many neutral samples, so that one odd batch cannot move its median.
_PRIOR_SAMPLES = 2
# A first token that is this many times later than predicted may have waited in the engine's queue.
_QUEUED_RATIO = 2
# In a busy vLLM a first token also waits for about this many steps of the other requests.
_FIRST_TOKEN_STEPS = 2
# A long prefill is taken to be at least this share of the time to its first token.
_LEAST_PREFILL_SHARE = 0.5


class Sample(NamedTuple):
    """A request's or a static batch's time on the engine, and what the base model gives for its parts."""

    ended_at_s: float
    elapsed_s: float
    prefill_s: float  # of its uncached tokens, and of the prompts that were queued before it
    decode_s: float  # for its true output length
    stalls_s: float = 0.0  # the part of `elapsed_s` that later prompts took
    first_token_s: float | None = None  # the part until its first token, if that was seen
    may_have_queued: bool = False  # Another request ended while that token was overdue.
    step_s: float = 0.0  # the mean of its decode steps, by the base model


class _Level:
    """The median of the latest samples, or None if there are none."""

    def __init__(self) -> None:
        self.value: float | None = None
        self.sampled_at_s = -math.inf
        self._samples: deque[float] = deque(maxlen=_LEVEL_SAMPLES)

    def add(self, sample: float, assumed: float, at_s: float) -> None:
        if self.value is None:
            self._samples.clear()
            self._samples.extend([assumed] * _PRIOR_SAMPLES)
        self._samples.append(sample)
        self.value, self.sampled_at_s = median(self._samples), at_s


class Correction:
    """Prefill and decoding each have their own slowdown. One that has no samples follows the other."""

    def __init__(self, base: PaperLatency | LatencyProfile, clock: Callable[[], float]) -> None:
        self.base, self._clock = base, clock
        self._base_call_s = base.fixed_s if isinstance(base, LatencyProfile) else 0.0
        self._forget()

    def _forget(self) -> None:
        self.margin, self._prefill_share, self.sampled_at_s = 1.0, 0.0, -math.inf
        self._prefill, self._decode, self._call = _Level(), _Level(), _Level()
        self._log_ratios = deque([0.0] * _PRIOR_SAMPLES, maxlen=_SPREAD_SAMPLES)
        self._errors: deque[float] = deque(maxlen=_SPREAD_SAMPLES)

    @property
    def prefill_slowdown(self) -> float:
        return self._prefill.value or self._decode.value or 1.0

    @property
    def decode_slowdown(self) -> float:
        return self._decode.value or self._prefill.value or 1.0

    @property
    def slowdown(self) -> float:
        """The slowdown of a whole request with the latest one's mix of prefill and decoding."""
        return self.decode_slowdown + self._prefill_share * (self.prefill_slowdown - self.decode_slowdown)

    @property
    def call_s(self) -> float:
        """What a first token takes beside its prefill: the call, and its wait in the engine."""
        return self._base_call_s * self.decode_slowdown if self._call.value is None else self._call.value

    @property
    def latency(self) -> PaperLatency | LatencyProfile:
        if isinstance(self.base, PaperLatency):
            return self.base.scaled(self.decode_slowdown)
        return replace(self.base.corrected(self.prefill_slowdown, self.decode_slowdown), fixed_s=self.call_s)

    @property
    def error(self) -> float:
        """The recent mean relative error of the corrected predictions."""
        return sum(self._errors) / max(len(self._errors), 1)

    def observe(self, sample: Sample) -> None:
        prefill_s, decode_s = self.prefill_slowdown * sample.prefill_s, self.decode_slowdown * sample.decode_s
        predicted_s, at_s = self.call_s + prefill_s + decode_s + sample.stalls_s, sample.ended_at_s
        if (
            max(predicted_s, sample.elapsed_s) < _SHORTEST_S
            or min(prefill_s + decode_s, sample.elapsed_s) <= 0
        ):
            return
        if at_s - self.sampled_at_s < _SAMPLE_EVERY_S:
            return
        self.sampled_at_s, self._prefill_share = (
            at_s,
            sample.prefill_s / (sample.prefill_s + sample.decode_s),
        )
        ratio = sample.elapsed_s / predicted_s
        self._errors.append(abs(1 / ratio - 1))
        self._log_ratios.append(math.log(ratio))
        middle = median(self._log_ratios)
        self.margin = math.exp(_DEVIATIONS * median(abs(log - middle) for log in self._log_ratios))

        if sample.first_token_s is not None:
            self._observe_parts(sample, sample.first_token_s)
        # With no first token seen, the error is put down to the longer of prefill and decoding.
        elif prefill_s > decode_s and isinstance(self.base, LatencyProfile):
            self._prefill.add(self.prefill_slowdown * ratio, self.prefill_slowdown, at_s)
        else:
            self._decode.add(self.decode_slowdown * ratio, self.decode_slowdown, at_s)

    def restart_from(self, prefill_slowdown: float, decode_slowdown: float) -> None:
        """Drop the samples so far, which a direct measurement has shown to be out of date."""
        self._forget()
        self._prefill.add(prefill_slowdown, prefill_slowdown, self._clock())
        self._decode.add(decode_slowdown, decode_slowdown, self._clock())

    def forget_stale(self, *, idle: bool) -> None:
        now_s = self._clock()
        if idle and now_s - self.sampled_at_s > _FORGET_AFTER_S:
            decode_slowdown = self.decode_slowdown
            self._forget()
            if decode_slowdown < 1:
                self._decode.add(decode_slowdown, decode_slowdown, now_s)
        elif idle:
            self._call.value = None  # There is nothing to wait for.
        if now_s - self._prefill.sampled_at_s > _FORGET_AFTER_S and self._decode.value:
            self._prefill.value = None

    def _observe_parts(self, sample: Sample, first_token_s: float) -> None:
        """The time to the first token corrects the prefill speed if the prefill was long, else `call_s`."""
        at_s, prefill_s = sample.ended_at_s, self.prefill_slowdown * sample.prefill_s
        queued = sample.may_have_queued and first_token_s > _QUEUED_RATIO * (self.call_s + prefill_s)
        # It must be long by the base model too. Otherwise a high slowdown would make short prefills count as
        # long, and the time of their calls would raise the slowdown further.
        shortest_s = max(self.call_s, _FIRST_TOKEN_STEPS * sample.step_s, _SHORTEST_PART_S)
        if min(prefill_s, sample.prefill_s) > shortest_s and not queued:
            observed_s = max(first_token_s - self.call_s, _LEAST_PREFILL_SHARE * first_token_s)
            self._prefill.add(observed_s / sample.prefill_s, self.prefill_slowdown, at_s)
        else:
            self._call.add(max(first_token_s - prefill_s, 0.0), self.call_s, at_s)
        decoding_s = sample.elapsed_s - first_token_s - sample.stalls_s
        if sample.decode_s > 0 and decoding_s > _SHORTEST_PART_S:
            self._decode.add(decoding_s / sample.decode_s, self.decode_slowdown, at_s)
