"""How long transfers take on their true channels, while they share a band."""

import math
from collections.abc import Sequence

import numpy as np

from tpmppo.model.channel import bits_per_hz_s
from tpmppo.simulator.channels import TrueChannel

_LOOK_AHEAD_S = 3.0  # Most transfers end within this, so their rates are worked out in one pass.
# Beyond so many samples, a transfer goes on at its mean rate so far. That bounds the cost of a hopeless one.
_MOST_SAMPLES = 2**17
_LEAST_BITS = 1e-9  # Keeps that rate above zero.


class Capacity:
    """The bits that one direction of a link carries with the whole band, in the time after `start_s`."""

    def __init__(self, channel: TrueChannel, node: int, start_s: float, *, downlink: bool) -> None:
        self._channel, self._node, self._downlink = channel, node, downlink
        self._band_hz = channel.radio.downlink_band_hz if downlink else channel.radio.uplink_band_hz
        self._sample = sample = channel.sample_at(start_s)
        # Small transfers end within the present sample, and need no arrays.
        self._first_s = (sample + 0.5) / channel.samples_per_s - start_s
        self._first_bits_per_s = self._band_hz * float(bits_per_hz_s(channel.snr(node, sample, downlink)))
        self._bits = np.array([self._first_s * self._first_bits_per_s])  # By the end of each sample.

    def bits_in(self, span_s: float) -> float:
        if span_s <= self._first_s:
            return span_s * self._first_bits_per_s
        whole, part = divmod((span_s - self._first_s) * self._channel.samples_per_s, 1)
        while len(self._bits) <= whole + 1:
            if not self._extend():
                return span_s * self._mean_bits_per_s
        before, after = self._bits.item(int(whole)), self._bits.item(int(whole) + 1)
        return float(before + part * (after - before))

    def span_s(self, bits: float) -> float:
        """The inverse of `bits_in`."""
        if bits <= self._bits.item(0):
            return bits / self._first_bits_per_s if bits > 0 else 0.0
        while self._bits.item(-1) < bits:
            if not self._extend():
                return bits / self._mean_bits_per_s
        whole = int(self._bits.searchsorted(bits)) - 1
        before, after = self._bits.item(whole), self._bits.item(whole + 1)
        samples: float = whole + (bits - before) / (after - before)
        return self._first_s + samples / self._channel.samples_per_s

    def _extend(self) -> bool:
        known, samples_per_s = len(self._bits), self._channel.samples_per_s
        if known > _MOST_SAMPLES:
            return False
        count = min(max(known, math.ceil(_LOOK_AHEAD_S * samples_per_s)), _MOST_SAMPLES)
        snrs = self._channel.snrs(self._node, self._sample + known, count, self._downlink)
        more = bits_per_hz_s(snrs).cumsum() * (self._band_hz / samples_per_s) + self._bits[-1]
        self._bits = np.concatenate((self._bits, more))
        return True

    @property
    def _mean_bits_per_s(self) -> float:
        known_s = self._first_s + (len(self._bits) - 1) / self._channel.samples_per_s
        return max(self._bits.item(-1), _LEAST_BITS) / known_s


def shared_times_s(
    links: Sequence[Capacity], sizes_bits: Sequence[float], shares: Sequence[float]
) -> list[float]:
    """The times of transfers that start together. When one ends, the others' shares grow in proportion."""
    left_bits, times_s = dict(enumerate(sizes_bits)), [0.0] * len(links)
    passed_bits, now_s = [0.0] * len(links), 0.0  # What each link could have carried so far.
    while left_bits:
        total = sum(shares[n] for n in left_bits)
        end_s, first = min(
            (links[n].span_s(passed_bits[n] + bits * total / shares[n]), n) for n, bits in left_bits.items()
        )
        times_s[first] = now_s = max(end_s, now_s)
        del left_bits[first]
        for n in left_bits:
            carried_bits = links[n].bits_in(now_s)
            left_bits[n] -= (carried_bits - passed_bits[n]) * shares[n] / total
            passed_bits[n] = carried_bits
    return times_s
