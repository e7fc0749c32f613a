"""Domain randomization: cells and requests unlike the scenarios' own, so that one policy serves any.

A pair of bounds is the range of a log-uniform factor on the scenario's value. A `_SHARE` is a probability.
"""

import math
from dataclasses import asdict

import numpy as np

from tpmppo.model.channel import UNREACHABLE, WIRED
from tpmppo.model.scenario import Hardware, Profile, Scenario
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import SimulatedRequest, User, deadline_spec, place_users
from ...training.config import TrainingConfig, log_uniform

_UNCHANGED_SHARE, _QUIET_SHARE, _OTHER_HARDWARE_SHARE, _NARROW_BAND_SHARE = 0.2, 0.2, 0.4, 0.25
_NODES = 1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 5, 6, 6, 6
_QUIET_LOAD, _BUSY_LOAD = (0.03, 0.6), (0.6, 2.4)  # factors on the users per node
_SLOWDOWN, _MEMORY, _SLO, _BAND = (0.08, 2.5), (0.1, 4), (0.6, 2), (0.007, 0.1)
_SPEED_SPREADS = 1, 2  # how far a node's speed may be from the cell's, as a factor
_OUTPUT_FRACTIONS = (1.0,), (0.8, 0.9, 1.0), (0.1, 0.55, 1.0), (0.5, 0.75, 1.0), (0.5, 0.75, 1.0)
# Outliers come mostly to quiet cells, where the policy must learn to turn nobody away.
_QUIET_WITH_OUTLIERS_SHARE, _BUSY_WITH_OUTLIERS_SHARE = 0.7, 0.1
_OUTLIER_PROMPT, _OUTLIER_CAP, _OUTLIER_SLO = (0.02, 8), (0.02, 5), (0.15, 30)
# Estimated channels. The bounds of the age and the noise are values, not factors.
_MOVING_SHARE, _MOST_SHADOWING_DB, _AGE_S, _NOISE_DB = 0.65, 8, (0.03, 60), (1, 6)
_SPEEDS_M_PER_S = (1,), (1, 1, 1, 8), (1, 1, 1, 8), (1, 8), (8, 15)
_POWER, _UPLOAD = (0.1, 3), (0.4, 1.6)
_WIRED_SHARE, _PARTLY_IN_REACH_SHARE, _LINK_IN_REACH_SHARE = 0.5, 0.5, 0.6


def training_episode(config: TrainingConfig, seed: int) -> tuple[Episode, float]:
    """An episode, and the share of its requests that are outliers."""
    scenarios, rng = config.scenarios, np.random.default_rng(seed)
    scenario = scenarios[int(rng.integers(len(scenarios))) if config.varied else seed % len(scenarios)]
    outlier_share = 0.0
    estimated = bool(config.base) or scenario.radio.is_estimated
    if config.varied and (rng.random() >= _UNCHANGED_SHARE or estimated != scenario.radio.is_estimated):
        nodes, quiet = int(rng.choice(_NODES)), rng.random() < _QUIET_SHARE
        load = log_uniform(rng, *(_QUIET_LOAD if quiet else _BUSY_LOAD))
        cell = scenario.cell
        scenario = scenario.resized(users=math.ceil(nodes * load * cell.users / cell.nodes), nodes=nodes)
        if rng.random() < (_QUIET_WITH_OUTLIERS_SHARE if quiet else _BUSY_WITH_OUTLIERS_SHARE):
            outlier_share = rng.random()
        if rng.random() < _OTHER_HARDWARE_SHARE:
            scenario = _on_other_hardware(scenario, rng)
        if estimated:
            scenario = _on_other_channels(scenario, rng)
        elif rng.random() < _NARROW_BAND_SHARE:
            scenario = _on_narrow_bands(scenario, log_uniform(rng, *_BAND))
    users = [_with_outliers(user, outlier_share, rng) for user in place_users(scenario, seed)]
    return Episode(scenario, users, every_slot=True), outlier_share


def _on_other_hardware(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Other speeds and cache sizes, with other deadlines and output lengths too."""
    slowdown, spread = log_uniform(rng, *_SLOWDOWN), rng.choice(_SPEED_SPREADS)
    slo_factor = log_uniform(rng, *_SLO)
    node_mix = tuple(
        _scaled(hardware, slowdown * log_uniform(rng, 1 / spread, spread), log_uniform(rng, *_MEMORY))
        for hardware in map(scenario.hardware, range(scenario.cell.nodes))
    )
    slos_s = tuple(slo_factor * slo_s for slo_s in scenario.requests.slo_s)
    fractions = _OUTPUT_FRACTIONS[rng.integers(len(_OUTPUT_FRACTIONS))]
    requests = scenario.requests.model_copy(update={"slo_s": slos_s, "output_fractions": fractions})
    return scenario.model_copy(update={"node_mix": node_mix, "requests": requests})


def _on_narrow_bands(scenario: Scenario, factor: float) -> Scenario:
    bands = {key: factor * getattr(scenario.radio, key) for key in ("uplink_band_hz", "downlink_band_hz")}
    return scenario.model_copy(update={"radio": scenario.radio.model_copy(update=bands)})


def _on_other_channels(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Other speeds, signal strengths and errors. A cell with no large uploads gets narrow bands."""
    radio, requests, moving = scenario.radio, scenario.requests, rng.random() < _MOVING_SHARE
    if not any(requests.upload_bytes):
        radio = _on_narrow_bands(scenario, log_uniform(rng, *_BAND)).radio
    channel = {
        "wired_users": False,
        "speed_m_per_s": _SPEEDS_M_PER_S[rng.integers(len(_SPEEDS_M_PER_S))] if moving else (),
        "shadowing_db": rng.uniform(0, _MOST_SHADOWING_DB),
        "estimate_age_s": log_uniform(rng, *_AGE_S) if moving or radio.snr_logs else 0.0,
        "estimate_noise_db": log_uniform(rng, *_NOISE_DB),
        "uplink_power_w": radio.uplink_power_w * log_uniform(rng, *_POWER),
    }
    factor = log_uniform(rng, *_UPLOAD)
    uploads = {"upload_bytes": tuple(round(factor * size) for size in requests.upload_bytes)}
    changes = {"radio": radio.model_copy(update=channel), "requests": requests.model_copy(update=uploads)}
    return scenario.model_copy(update=changes)


def _scaled(hardware: Hardware, slowdown: float, memory: float) -> Hardware:
    """The same GPU and model at another speed and cache size. Training never mixes different ones."""
    kv_tokens = max(round(memory * hardware.memory.capacity_tokens), hardware.memory.block_tokens)
    gpu = {"compute_flop_per_s": hardware.gpu.compute_flop_per_s / slowdown, "kv_tokens": kv_tokens}
    profile = Profile(**asdict(hardware.latency.scaled(slowdown))) if hardware.profile else None
    return Hardware(gpu=hardware.gpu.model_copy(update=gpu), model=hardware.model, profile=profile)


def _with_outliers(user: User, share: float, rng: np.random.Generator) -> User:
    return (_outlier(request, rng) if rng.random() < share else request for request in user)


def _outlier(request: SimulatedRequest, rng: np.random.Generator) -> SimulatedRequest:
    """Tiny or huge, with a loose or a hopeless deadline, and maybe wired or out of some nodes' reach."""
    cap, links = math.ceil(request.max_output_tokens * log_uniform(rng, *_OUTLIER_CAP)), request.links
    if links and rng.random() < _WIRED_SHARE:  # An estimated channel has no links yet, and stays as it is.
        links = (WIRED,) * len(links)
    elif rng.random() < _PARTLY_IN_REACH_SHARE:
        links = tuple(link if rng.random() < _LINK_IN_REACH_SHARE else UNREACHABLE for link in links)
    prompt = math.ceil(request.input_tokens * log_uniform(rng, *_OUTLIER_PROMPT))
    spec = deadline_spec(prompt, cap, request.spec.slo_s * log_uniform(rng, *_OUTLIER_SLO))
    spec = spec._replace(upload_bytes=request.spec.upload_bytes)
    output_tokens = math.ceil(cap * request.output_tokens / request.max_output_tokens)
    return request._replace(spec=spec, output_tokens=output_tokens, links=links)
