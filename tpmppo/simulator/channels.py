"""The true channel of each user to each node. Only transfers read it: all that decides gets an estimate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from tpmppo.files.snr_log import STEP_S, SnrLog, read_snr_logs
from tpmppo.model import fading
from tpmppo.model.channel import LIGHT_M_PER_S, mean_gain
from tpmppo.model.scenario import Radio, Scenario

_STILL_SAMPLES_PER_S = 1e-12  # For a channel that does not change: its first sample lasts for ever.
_PATH_STEP_M = 2.0  # Path loss and shadowing are worked out this often along a user's path.


class TrueChannel(ABC):
    """One user's SNRs, as power ratios. Each is constant during a *sample*; sample 0 is centred on time 0."""

    def __init__(self, radio: Radio, nodes: int, samples_per_s: float) -> None:
        self.radio, self.nodes = radio, nodes
        self.samples_per_s = max(samples_per_s, _STILL_SAMPLES_PER_S)

    def sample_at(self, at_s: float) -> int:
        return math.floor(at_s * self.samples_per_s + 0.5)

    def snr_db(self, node: int, at_s: float, *, downlink: bool = False) -> float:
        """It is −inf in an outage."""
        snr = self.snr(node, self.sample_at(at_s), downlink)
        return 10 * math.log10(snr) if snr else -math.inf

    @abstractmethod
    def snr(self, node: int, sample: int, downlink: bool) -> float: ...

    def snrs(self, node: int, first: int, count: int, downlink: bool) -> NDArray[np.float64]:
        """Several samples in a row."""
        return np.array([self.snr(node, sample, downlink) for sample in range(first, first + count)])


class FixedChannel(TrueChannel):
    """The paper's draw for one request."""

    def __init__(self, radio: Radio, uplinks_db: Sequence[float], downlinks_db: Sequence[float]) -> None:
        super().__init__(radio, len(uplinks_db), 0.0)
        self._snrs_db = uplinks_db, downlinks_db

    def snr(self, node: int, sample: int, downlink: bool) -> float:
        return math.pow(10, self._snrs_db[downlink][node] / 10)


class LoggedChannel(TrueChannel):
    """For each node, a measured log in a loop. It has one SNR, which stands for both directions."""

    def __init__(self, radio: Radio, nodes: int, logs: Sequence[SnrLog], rng: np.random.Generator) -> None:
        super().__init__(radio, nodes, 1 / STEP_S)
        self._logs = [logs[n] for n in rng.integers(len(logs), size=nodes)]
        self._offsets: list[int] = rng.integers([len(log) for log in self._logs]).tolist()

    def snr(self, node: int, sample: int, downlink: bool) -> float:
        return float(self._logs[node][(self._offsets[node] + sample) % len(self._logs[node])])

    def snrs(self, node: int, first: int, count: int, downlink: bool) -> NDArray[np.float64]:
        return _looped(self._logs[node], self._offsets[node] + first, count)


class MovingChannel(TrueChannel):
    """Path loss × shadowing × fading, for a user who keeps its speed and is reflected at the cell's edge.

    Both directions have the same gain, as under time-division duplexing. Places are complex numbers.
    """

    def __init__(
        self, scenario: Scenario, start: complex, nodes: Sequence[complex], rng: np.random.Generator
    ) -> None:
        radio, radius_m = scenario.radio, scenario.cell.radius_m
        sample_m = LIGHT_M_PER_S / radio.carrier_hz / fading.FADING_SAMPLES_PER_WAVELENGTH
        speed_m_per_s = radio.speed_m_per_s[rng.integers(len(radio.speed_m_per_s))]
        super().__init__(radio, len(nodes), speed_m_per_s / sample_m)
        self._nodes, self._least_m = nodes, scenario.cell.min_distance_m
        self._step_samples = math.ceil(_PATH_STEP_M / sample_m)
        self._step_m = self._step_samples * sample_m
        self._fading_at, self._shadowing_at = rng.integers(fading.SAMPLES, size=(2, len(nodes))).tolist()
        gain = mean_gain(radio, np.ones(1)).item()
        self._snrs_at_1_m = (
            gain * radio.uplink_power_w / radio.uplink_noise_w,
            gain * radio.downlink_power_w / radio.downlink_noise_w,
        )
        # In a disc, each chord of the path is the one before, turned about the centre by the same angle.
        self._heading = complex(np.exp(2j * np.pi * rng.random()))
        along_m = (start / self._heading).real
        self._chord_m = 2 * math.sqrt(radius_m**2 - abs(start) ** 2 + along_m**2)
        self._entered_m = along_m + self._chord_m / 2
        self._entry = start - self._entered_m * self._heading
        self._turn = 1 + self._chord_m * self._heading / self._entry

    def place(self, travelled_m: float) -> complex:
        chords, along_m = divmod(self._entered_m + travelled_m, self._chord_m)
        return complex((self._entry + along_m * self._heading) * self._turn**chords)

    def snr(self, node: int, sample: int, downlink: bool) -> float:
        power = fading.rayleigh_power().item((self._fading_at[node] + sample) % fading.SAMPLES)
        return power * self._mean_snr(node, sample // self._step_samples, downlink)

    def snrs(self, node: int, first: int, count: int, downlink: bool) -> NDArray[np.float64]:
        size = self._step_samples
        steps = range(first // size, (first + count - 1) // size + 1)
        means = np.array([self._mean_snr(node, step, downlink) for step in steps]).repeat(size)
        powers = _looped(fading.rayleigh_power(), self._fading_at[node] + first, count)
        return np.asarray(powers * means[first % size :][:count])

    def _mean_snr(self, node: int, step: int, downlink: bool) -> float:
        travelled_m, radio = step * self._step_m, self.radio
        distance_m = max(abs(self.place(travelled_m) - self._nodes[node]), self._least_m)
        at = (self._shadowing_at[node] + round(travelled_m / fading.SHADOWING_STEP_M)) % fading.SAMPLES
        shadowing = math.pow(10, radio.shadowing_db * fading.unit_shadowing().item(at) / 10)
        return self._snrs_at_1_m[downlink] * shadowing * math.pow(distance_m, -radio.path_loss_exponent)


def _looped(values: NDArray[np.float64], first: int, count: int) -> NDArray[np.float64]:
    first %= len(values)
    if first + count <= len(values):
        return values[first : first + count]
    return values[np.arange(first, first + count) % len(values)]


def estimate_error_db(scenario: Scenario) -> float:
    """The standard error of an estimate: its noise, and how far the channel drifts before it is used.

    That takes its age, and up to a slot more. An operator knows such a figure for a cell, but no true SNR.
    """
    radio, lag_s = scenario.radio, scenario.radio.estimate_age_s + scenario.slot_s
    if radio.wired_users:
        return 0.0
    if radio.snr_logs:
        drift = fmean(_drift(log, round(lag_s / STEP_S)) for log in read_snr_logs(radio.snr_logs))
    else:
        drift = fmean(
            fading.RAYLEIGH_DB**2 * (speed > 0)
            + 2 * radio.shadowing_db**2 * (1 - math.exp(-speed * lag_s / fading.DECORRELATION_M))
            for speed in radio.speed_m_per_s or [0]
        )
    return math.sqrt(radio.estimate_noise_db**2 + drift)


def _drift(log: SnrLog, lag: int) -> float:
    """The mean square of a log's change in dB over `lag` samples, outside its outages."""
    later = np.roll(log, -lag)
    served = (log > 0) & (later > 0)
    return float(np.mean((10 * np.log10(later[served] / log[served])) ** 2)) if served.any() else 0.0
