"""Each claim of the paper beside our measurement. They are all about `tp-mppo-flat`."""

from collections.abc import Iterator, Mapping
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from experiments.evaluation import Measure
from experiments.intervals import Estimate
from experiments.reproduction.findings import Finding, Findings
from experiments.reproduction.studies import FLAT, PAPER_BASELINES, PAPER_LEARNERS

RULE = (
    "A claimed gain *holds* if ours is above zero with 95% confidence and at least three quarters of the "
    "paper's. It *holds in direction* if ours is above zero with that confidence, but smaller. "
    "Gains are relative."
)
# The gains that the paper reports over each baseline.
_REWARD_GAINS = {"mppo": 0.333, "tp-ppo": 0.875, "rewardless": 0.714}
_GAINS_AT_6_NODES = {"mppo": 0.054, "tp-ppo": 0.095, "heuristic": 0.071, "rewardless": 0.102}
_GAINS_AT_30_USERS = {"mppo": 0.03, "tp-ppo": 0.073, "heuristic": 0.065, "rewardless": 0.07}
_ENOUGH = 0.75  # of the claimed gain
_CONVERGED = 0.95  # of the learning curve's whole rise
_RARE = 0.01  # of the requests


class ClaimStatus(StrEnum):
    HOLDS = "holds"
    IN_DIRECTION = "holds in direction"
    FAILS = "does not hold"


class Claim(NamedTuple):
    text: str
    paper: str
    ours: str
    status: ClaimStatus


def claims(findings: Findings) -> list[Claim]:
    paper = findings["figure3"]["paper"]
    return [
        *_gains("Fig. 3: reward", paper, "reward", _REWARD_GAINS),
        *_learning(paper),
        *_model_sizes([point[FLAT] for point in findings["figure4"].values()]),
        *_gains("Fig. 5a, 6 nodes: ratio", findings["figure5a"]["6"], "goodput_ratio", _GAINS_AT_6_NODES),
        *_gains("Fig. 5b, 30 users: ratio", findings["figure5b"]["30"], "goodput_ratio", _GAINS_AT_30_USERS),
        _pooled_gpus(findings["figure5c"]),
        *(_ahead_everywhere(f"Fig. 5{part}", findings[f"figure5{part}"]) for part in "abc"),
        *_assumptions(paper),
    ]


def judge_gain(ours: Estimate, claimed: float) -> ClaimStatus:
    if not ours.value > (ours.margin or 0.0):
        return ClaimStatus.FAILS
    return ClaimStatus.HOLDS if ours.value >= _ENOUGH * claimed else ClaimStatus.IN_DIRECTION


def _either(holds: bool) -> ClaimStatus:
    return ClaimStatus.HOLDS if holds else ClaimStatus.FAILS


def _gains(
    subject: str, point: Mapping[str, Finding], measure: Measure, claimed: Mapping[str, float]
) -> Iterator[Claim]:
    for baseline, gain in claimed.items():
        ours = point[FLAT][measure].gain_over(point[baseline][measure])
        yield Claim(f"{subject} over `{baseline}`", f"{gain:+.1%}", f"{ours:+.1%}", judge_gain(ours, gain))


def _learning(paper: Mapping[str, Finding]) -> Iterator[Claim]:
    curve, unmasked = paper[FLAT].curve(), paper["tp-ppo"].curve()
    first, *_, last = (reward.value for reward in curve.values())
    converged = next(
        n for n, reward in curve.items() if reward.value >= min(first + _CONVERGED * (last - first), last)
    )
    ours = f"{_CONVERGED:.0%} of its rise by episode {converged}"
    yield Claim("Fig. 3: converges", "within 200 episodes", ours, _either(converged <= 200))

    early = list(curve)[len(curve) // 4 - 1]
    gain = curve[early].gain_over(unmasked[early])
    ours = f"{gain:+.1%} reward over `tp-ppo` at episode {early}"
    yield Claim("Fig. 3: the mask speeds up learning", "yes", ours, judge_gain(gain, 0))

    goodputs = {name: paper[name]["goodput"].value for name in (FLAT, *PAPER_BASELINES)}
    best = max(PAPER_BASELINES, key=goodputs.__getitem__)
    ours = f"{goodputs[FLAT]:.0f}, against {goodputs[best]:.0f} for `{best}`"
    yield Claim("Has the highest goodput", "yes", ours, _either(goodputs[FLAT] > goodputs[best]))


def _model_sizes(models: list[Finding]) -> Iterator[Claim]:
    """The models come smallest first."""
    gaps = [model["throughput"].value - model["goodput"].value for model in models]
    for text, values, spec in (
        ("higher goodput", [-model["goodput"].value for model in models], ".0f"),
        ("a smaller gap to throughput", gaps, ".1f"),
        ("a lower TTFT (s)", [model["ttft_s"].value for model in models], ".2f"),
        ("a lower TPOT (ms)", [1000 * model["tpot_s"].value for model in models], ".2f"),
    ):
        ours = " / ".join(format(abs(value), spec) for value in values)
        holds = values[0] < values[-1] and all(smaller <= larger for smaller, larger in pairwise(values))
        yield Claim(f"Fig. 4: lighter models have {text}", "yes", ours, _either(holds))


def _pooled_gpus(study: Mapping[str, Mapping[str, Finding]]) -> Claim:
    fewest, *_, most = (point[FLAT]["goodput_ratio"] for point in study.values())
    status = judge_gain(most.gain_over(fewest), 0.607 / 0.420 - 1)
    ours = f"{fewest.value:.3f} to {most.value:.3f}"
    return Claim("Fig. 5c: the ratio rises with the GPUs", "0.420 to 0.607", ours, status)


def _ahead_everywhere(figure: str, study: Mapping[str, Mapping[str, Finding]]) -> Claim:
    ratios = [{name: own["goodput_ratio"].value for name, own in point.items()} for point in study.values()]
    ahead = sum(all(ratio[FLAT] > ratio[name] for name in PAPER_BASELINES) for ratio in ratios)
    ours = f"at {ahead} of {len(study)} points"
    return Claim(f"{figure}: has the highest ratio", "at every point", ours, _either(ahead == len(study)))


def _assumptions(paper: Mapping[str, Finding]) -> Iterator[Claim]:
    oom = max(paper[name]["oom_ratio"].value for name in PAPER_LEARNERS)
    ours = f"at most {oom:.2%} of any learner's requests"
    yield Claim("Running out of memory explains the gaps", "yes", ours, _either(oom >= _RARE))
    long = paper[FLAT]["long_transfers"].value
    yield Claim("A transfer ends within a slot", "assumed", f"{long:.2%} take longer", _either(long < _RARE))
