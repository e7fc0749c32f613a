"""Each claim of the paper beside our measurement. They are all about `tp-mppo-flat`."""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from testbed.experiments.evaluation import Measure
from testbed.experiments.intervals import Estimate
from testbed.experiments.reproduction.findings import Finding, Findings
from testbed.experiments.reproduction.studies import FLAT, PAPER_BASELINES, PAPER_LEARNERS

RULE = (
    "A claim *holds* if its 95% interval lies on the paper's side, and a claimed gain is at least three\n"
    "quarters of the paper's. A smaller gain *holds in direction*. A claim *does not hold* if the interval\n"
    "rules it out, and is otherwise *undecided*. Gains are relative."
)
POOLED_RATIOS = 0.420, 0.607
"""Figure 5c's goodput ratio with the fewest GPUs and with the most."""
# The gains that the paper reports over each baseline.
_REWARD_GAINS = {"mppo": 0.333, "tp-ppo": 0.875, "rewardless": 0.714}
_GAINS_AT_6_NODES = {"mppo": 0.054, "tp-ppo": 0.095, "heuristic": 0.071, "rewardless": 0.102}
_GAINS_AT_30_USERS = {"mppo": 0.03, "tp-ppo": 0.073, "heuristic": 0.065, "rewardless": 0.07}
_ENOUGH = 0.75  # of the claimed gain
_CONVERGED, _CONVERGED_BY = 0.95, 200  # of the learning curve's whole rise, by this episode
_RARE = 0.01  # of the requests

Point = Mapping[str, Finding]


class ClaimStatus(StrEnum):
    HOLDS = "holds"
    IN_DIRECTION = "holds in direction"
    UNDECIDED = "undecided"
    FAILS = "does not hold"


class Claim(NamedTuple):
    text: str
    paper: str
    ours: str
    status: ClaimStatus


def claims(findings: Findings) -> list[Claim]:
    [paper] = findings["figure3"].values()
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


def judge_gain(ours: Estimate, claimed: float = 0.0) -> ClaimStatus:
    if ours.is_above(0):
        return ClaimStatus.HOLDS if ours.value >= _ENOUGH * claimed else ClaimStatus.IN_DIRECTION
    return _verdict(holds=False, fails=ours.is_below(_ENOUGH * claimed))


def judge_trend(values: Sequence[Estimate]) -> ClaimStatus:
    """Judge the claim that the values rise from first to last, and never fall in between."""
    if any((later - earlier).is_below(0) for earlier, later in pairwise(values)):
        return ClaimStatus.FAILS
    return judge_gain(values[-1] - values[0])


def _verdict(*, holds: bool, fails: bool) -> ClaimStatus:
    return ClaimStatus.FAILS if fails else ClaimStatus.HOLDS if holds else ClaimStatus.UNDECIDED


def _judge_below(ours: Estimate, bound: float) -> ClaimStatus:
    return _verdict(holds=ours.is_below(bound), fails=ours.is_above(bound))


def _gains(subject: str, point: Point, measure: Measure, claimed: Mapping[str, float]) -> Iterator[Claim]:
    for baseline, gain in claimed.items():
        ours = point[FLAT].gain_over(point[baseline], measure)
        yield Claim(f"{subject} over `{baseline}`", f"{gain:+.1%}", f"{ours:+.1%}", judge_gain(ours, gain))


def _lead(point: Point, measure: Measure) -> tuple[Estimate, str]:
    """The gain over the best of the paper's baselines, and its name."""
    best = max(PAPER_BASELINES, key=lambda name: point[name][measure].value)
    return point[FLAT].gain_over(point[best], measure), best


def _learning(paper: Point) -> Iterator[Claim]:
    episode = Estimate.mean([_convergence(Finding([result])) for result in paper[FLAT].results])
    ours = f"{_CONVERGED:.0%} of its rise by episode {episode:.0f}"
    yield Claim(
        "Fig. 3: converges", f"by episode {_CONVERGED_BY}", ours, _judge_below(episode, _CONVERGED_BY)
    )

    curve, unmasked = paper[FLAT].curve(), paper["tp-ppo"].curve()
    early = list(curve)[len(curve) // 4 - 1]
    gain = curve[early].gain_over(unmasked[early])
    ours = f"{gain:+.1%} reward over `tp-ppo` at episode {early}"
    yield Claim("Fig. 3: the mask speeds up learning", "yes", ours, judge_gain(gain))

    lead, best = _lead(paper, "goodput")
    yield Claim("Has the highest goodput", "yes", f"{lead:+.1%} over `{best}`", judge_gain(lead))


def _convergence(finding: Finding) -> int:
    """The episode by which a learning curve has made nearly all of its rise."""
    rewards = {episode: reward.value for episode, reward in finding.curve().items()}
    first, *_, last = rewards.values()
    return next(
        n for n, reward in rewards.items() if reward >= min(first + _CONVERGED * (last - first), last)
    )


def _model_sizes(models: list[Finding]) -> Iterator[Claim]:
    """The models come smallest first."""
    goodputs = [model["goodput"] for model in models]
    gaps = [model["throughput"] - model["goodput"] for model in models]
    ttfts, tpots = [model["ttft_s"] for model in models], [model["tpot_s"] for model in models]
    for text, values, rising, spec in (
        ("higher goodput", goodputs, goodputs[::-1], ".0f"),
        ("a smaller gap to throughput", gaps, gaps, ".1f"),
        ("a lower TTFT (s)", ttfts, ttfts, ".2f"),
        ("a lower TPOT (s)", tpots, tpots, ".5f"),
    ):
        ours = " / ".join(format(value, spec) for value in values)
        yield Claim(f"Fig. 4: lighter models have {text}", "yes", ours, judge_trend(rising))


def _pooled_gpus(study: Mapping[str, Point]) -> Claim:
    fewest, *_, most = (point[FLAT]["goodput_ratio"] for point in study.values())
    low, high = POOLED_RATIOS
    status = judge_gain(most.gain_over(fewest), high / low - 1)
    ours = f"{fewest:.3f} to {most:.3f}"
    return Claim("Fig. 5c: the ratio rises with the GPUs", f"{low:.3f} to {high:.3f}", ours, status)


def _ahead_everywhere(figure: str, study: Mapping[str, Point]) -> Claim:
    leads = [_lead(point, "goodput_ratio") for point in study.values()]
    ahead, behind = sum(lead.is_above(0) for lead, _ in leads), sum(lead.is_below(0) for lead, _ in leads)
    worst, best = min(leads, key=lambda pair: pair[0].value)
    ours = f"ahead at {ahead} and behind at {behind} of {len(study)}; at worst {worst:+.1%} over `{best}`"
    status = _verdict(holds=ahead == len(study), fails=behind > 0)
    return Claim(f"{figure}: has the highest ratio", "at every point", ours, status)


def _assumptions(paper: Point) -> Iterator[Claim]:
    most = max(PAPER_LEARNERS, key=lambda name: paper[name]["oom_ratio"].value)
    oom, long = paper[most]["oom_ratio"], paper[FLAT]["long_transfers"]
    status = _verdict(holds=oom.is_above(_RARE), fails=oom.is_below(_RARE))
    ours = f"{oom:.2%} of `{most}`'s requests"
    yield Claim(
        f"Some learner runs out of memory on over {_RARE:.0%} of requests", "a main cause", ours, status
    )
    text = f"Under {_RARE:.0%} of transfers outlast a slot"
    yield Claim(text, "assumed", f"{long:.2%}", _judge_below(long, _RARE))
