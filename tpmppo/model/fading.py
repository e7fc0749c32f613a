"""Fading and shadowing along a user's path.

Each is one long periodic sample of its random process, and every link reads it from an offset of its own.
So a channel is a pure function of time, at any time and in any order.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

SAMPLES = 2**18
FADING_SAMPLES_PER_WAVELENGTH = 8
RAYLEIGH_DB = 5.57  # The standard deviation of Rayleigh fading's power.
DECORRELATION_M = 50.0  # Of shadowing in 3GPP TR 38.901's urban macro cell, without line of sight.
SHADOWING_STEP_M = 0.5


@cache
def rayleigh_power() -> NDArray[np.float64]:
    """Clarke's model: exponential with mean 1, and a correlation of J₀²(2π distance / wavelength)."""
    cycles_per_wavelength = np.fft.fftfreq(SAMPLES, 1 / FADING_SAMPLES_PER_WAVELENGTH)
    half_bin = cycles_per_wavelength[1] / 2
    # The Doppler spectrum is infinite at its edges, so each bin takes the integral over its width.
    low, high = (np.arcsin((cycles_per_wavelength + side).clip(-1, 1)) for side in (-half_bin, half_bin))
    return np.abs(_with_spectrum(high - low, seed=0)) ** 2


@cache
def unit_shadowing() -> NDArray[np.float64]:
    """Gudmundson's model: standard normal, with a correlation of exp(−distance / `DECORRELATION_M`)."""
    steps = np.arange(SAMPLES)
    correlation = np.exp(-np.minimum(steps, SAMPLES - steps) * SHADOWING_STEP_M / DECORRELATION_M)
    values = _with_spectrum(np.fft.fft(correlation).real, seed=1).real
    return np.asarray((values - values.mean()) / values.std())


def _with_spectrum(powers: NDArray[np.float64], seed: int) -> NDArray[np.complex128]:
    """A complex Gaussian process of unit power: a sum of sinusoids with random phases."""
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(SAMPLES))
    return np.fft.ifft(np.sqrt(powers / powers.sum()) * phases, norm="forward")
