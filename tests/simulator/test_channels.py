"""The true channel against theory, and the estimates against the true channel."""

import math

import numpy as np
import pytest
from scipy import special, stats

from tpmppo import load_scenario
from tpmppo.model.channel import LIGHT_M_PER_S, mean_gain
from tpmppo.simulator.channels import MovingChannel, estimate_error_db
from tpmppo.simulator.transfers import Capacity
from tpmppo.simulator.users import place_users

FAR_M = 1e7  # A node so far away that the path loss stays the same all over the cell.


def cell(**radio):
    plain = {"shadowing_db": 0, "estimate_age_s": 0, "estimate_noise_db": 0}
    return load_scenario("edge-vision", {f"radio.{key}": value for key, value in (plain | radio).items()})


def far_channel(mean_snr=1.0, seed=0, **radio):
    plain = cell().radio
    power_w = mean_snr * plain.uplink_noise_w / mean_gain(plain, np.array(FAR_M)).item()
    return MovingChannel(cell(uplink_power_w=power_w, **radio), 0j, [FAR_M], np.random.default_rng(seed))


def correlation(values, lag):
    return np.corrcoef(values[:-lag], values[lag:])[0, 1]


def test_fading_is_rayleigh():
    powers = far_channel(speed_m_per_s=10).snrs(0, 0, 200_000, False)
    assert stats.kstest(powers, "expon").statistic < 0.01
    assert np.std(10 * np.log10(powers)) == pytest.approx(5.57, abs=0.1)


@pytest.mark.parametrize(("speed_m_per_s", "carrier_hz"), [(1, 3.5e9), (15, 9e8)])
def test_fading_is_correlated_in_time_as_the_doppler_shift_says(speed_m_per_s, carrier_hz):
    channel = far_channel(speed_m_per_s=speed_m_per_s, carrier_hz=carrier_hz)
    powers, doppler_hz = channel.snrs(0, 0, 200_000, False), speed_m_per_s * carrier_hz / LIGHT_M_PER_S
    for lag in range(1, 20):
        expected = special.j0(2 * math.pi * doppler_hz * lag / channel.samples_per_s) ** 2
        assert correlation(powers, lag) == pytest.approx(expected, abs=0.02)


def test_shadowing_is_log_normal_and_correlated_over_distance():
    shadowed, plain = (far_channel(speed_m_per_s=10, shadowing_db=db) for db in (6, 0))
    each_10_m = np.array([shadowed.snr_db(0, at_s) - plain.snr_db(0, at_s) for at_s in range(12_000)])
    assert stats.kstest(each_10_m, "norm", (0, 6)).statistic < 0.02
    for distance_m in (10, 50, 150):
        assert correlation(each_10_m, distance_m // 10) == pytest.approx(math.exp(-distance_m / 50), abs=0.03)


@pytest.mark.parametrize("mean_snr", [0.3, 10, 1000])
def test_a_long_transfer_gets_the_ergodic_rate(mean_snr):
    channel = far_channel(mean_snr, speed_m_per_s=10)
    rate = channel.radio.uplink_band_hz * math.exp(1 / mean_snr) * special.exp1(1 / mean_snr) / math.log(2)
    link = Capacity(channel, 0, 3.0, downlink=False)
    assert link.span_s(100 * rate) == pytest.approx(100, rel=0.02)
    assert link.bits_in(link.span_s(rate)) == pytest.approx(rate)
    assert link.span_s(1e6 * rate) == pytest.approx(1e6, rel=0.02)  # Beyond the samples that it works out.


def test_a_user_keeps_its_speed_and_stays_in_the_cell():
    scenario = cell()
    channel = MovingChannel(scenario, 50 + 20j, [0j], np.random.default_rng(0))
    places = np.array([channel.place(travelled_m) for travelled_m in range(5_000)])
    assert places[0] == pytest.approx(50 + 20j)
    assert abs(places).max() <= scenario.cell.radius_m + 1e-6
    assert np.median(abs(np.diff(places))) == pytest.approx(1)
    assert abs(np.diff(places)).max() < 1 + 1e-6


def test_the_path_loss_of_edge_vision_is_that_of_its_source():
    gain = mean_gain(cell().radio, np.array(150.0))
    assert -10 * np.log10(gain) == pytest.approx(
        13.54 + 39.08 * np.log10(150) + 20 * np.log10(3.5) - 8, abs=0.05
    )


def test_samples_in_a_row_are_those_one_at_a_time_and_a_user_who_stands_has_one():
    channel = next(place_users(cell(shadowing_db=6), 0)[0]).channel
    assert channel.snrs(1, -7, 900, True) == pytest.approx([channel.snr(1, n, True) for n in range(-7, 893)])
    still = far_channel(speed_m_per_s=0, shadowing_db=6)
    assert len({still.snr_db(0, at_s) for at_s in (-5, 0, 1e5)}) == 1


def errors_db(scenario, true_after_s=0.0):
    requests = [next(user).sent_at(50) for seed in range(40) for user in place_users(scenario, seed)]
    return [r.uplink_snr_db[j] - r.channel.snr_db(j, 50 + true_after_s) for r in requests for j in range(3)]


def test_an_estimate_is_the_truth_of_its_age_plus_its_noise():
    assert not any(errors_db(cell(estimate_age_s=2), true_after_s=-2))
    assert np.std(errors_db(cell(estimate_noise_db=3))) == pytest.approx(3, rel=0.05)
    assert np.std(errors_db(cell(estimate_noise_db=3, speed_m_per_s=[]))) == pytest.approx(3, rel=0.05)


def test_the_stated_error_is_that_against_the_mean_of_the_fading():
    """Against another sample of the fading, that sample's own spread adds to it."""
    scenario = cell(shadowing_db=6, estimate_noise_db=2, estimate_age_s=0.5)
    spread_db = np.std(errors_db(scenario, true_after_s=scenario.slot_s))
    assert spread_db == pytest.approx(math.hypot(estimate_error_db(scenario), 5.57), rel=0.06)
    assert estimate_error_db(load_scenario("paper")) == 0
