"""The radio channel between a user and a node."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tpmppo.model.scenario import Radio

LIGHT_M_PER_S = 3e8


class Link(NamedTuple):
    """Seconds to move one token when given the node's whole band.

    An upload with a size of its own, such as a photo, is spread over its prompt's tokens.
    """

    uplink_s_per_token: float
    downlink_s_per_token: float

    @property
    def reachable(self) -> bool:
        return self.uplink_s_per_token < math.inf


WIRED = Link(0.0, 0.0)
UNREACHABLE = Link(math.inf, math.inf)


def mean_gain(radio: Radio, distance_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """The paper's distance-dependent average channel gain."""
    free_space = radio.antenna_gain * LIGHT_M_PER_S / (4 * math.pi * radio.carrier_hz * distance_m)
    return np.power(free_space, radio.path_loss_exponent)


def snr_db(power_w: float, gain: NDArray[np.float64], noise_w: float) -> NDArray[np.float64]:
    return 10 * np.log10(power_w * gain / noise_w)


def bits_per_hz_s(snr: ArrayLike) -> NDArray[np.float64]:
    """Shannon's spectral efficiency, for an SNR that is a power ratio."""
    return np.log1p(snr) / math.log(2)


def shannon_bits_per_s(band_hz: float, snr_db: ArrayLike) -> NDArray[np.float64]:
    """The paper's rate with the whole band: B log2(1 + SNR)."""
    snr = 10 ** (np.asarray(snr_db, dtype=np.float64) / 10)
    return band_hz * np.log1p(snr) / math.log(2)


def links_from_snr(radio: Radio, uplink_snr_db: ArrayLike, downlink_snr_db: ArrayLike) -> list[Link]:
    """One link per pair of signal-to-noise ratios, in the arrays' flat order."""
    uplink = radio.bits_per_token / shannon_bits_per_s(radio.uplink_band_hz, uplink_snr_db)
    downlink = radio.bits_per_token / shannon_bits_per_s(radio.downlink_band_hz, downlink_snr_db)
    return list(map(Link, uplink.ravel().tolist(), downlink.ravel().tolist()))
