"""What `reproduce` runs. A study compares schedulers at several *points*, such as cell sizes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from policy.training.config import TrainingConfig
from testbed.experiments.reproduction.trial import Trial
from tpmppo.files.scenario import load_scenario
from tpmppo.model.scenario import Model, Scenario

FLAT = "tp-mppo-flat"
SHIPPED = "tp-mppo (shipped)"
PAPER_LEARNERS = FLAT, "mppo", "tp-ppo", "rewardless"
PAPER_BASELINES = "mppo", "tp-ppo", "rewardless", "heuristic"
CELLS = "paper", "paper-memory-bound"
"""Two ways to fill in what the paper omits. Its claims are judged in both; our own studies use the first."""
RULES = "heuristic", "random", "deadline"
_POOL_SIZES = 6

Contenders = dict[str, list[Trial]]
"""Each scheduler's trials, one per training seed."""
Study = dict[str, Contenders]
"""The contenders at each point."""


@dataclass(frozen=True)
class Budget:
    """How much to run. Figure 3 trains `seeds` times for `curve_episodes`; other studies train once."""

    seeds: int
    curve_episodes: int
    training_episodes: int
    evaluation_episodes: int
    episode_slots: int


FULL = Budget(seeds=3, curve_episodes=320, training_episodes=200, evaluation_episodes=32, episode_slots=100)
QUICK = Budget(seeds=3, curve_episodes=8, training_episodes=2, evaluation_episodes=2, episode_slots=10)


def _llama(name: str, parameters: float, **shape: int) -> Model:
    return Model.model_validate({"name": name, "bytes_per_value": 2, "weights_bytes": 2 * parameters} | shape)


# The published shapes and parameter counts, in FP16. The paper does not name its smaller models.
TINYLLAMA = _llama("TinyLlama-1.1B", 1.1e9, layers=22, hidden_size=2048, ffn_size=5632, heads=32, kv_heads=4)
OPENLLAMA = _llama("OpenLLaMA-3B", 3.43e9, layers=26, hidden_size=3200, ffn_size=8640, heads=32, kv_heads=32)
LLAMA_30B = _llama("Llama-30B", 32.5e9, layers=60, hidden_size=6656, ffn_size=17920, heads=52, kv_heads=52)


def studies(budget: Budget, reading: str = "paper") -> dict[str, Study]:
    paper = load_scenario(reading).model_copy(update={"episode_slots": budget.episode_slots})

    def named(cell: Scenario, scheduler: str, even_bands: bool = False) -> list[Trial]:
        return [Trial(cell, scheduler, budget.evaluation_episodes, even_bands=even_bands)]

    def trained(cell: Scenario, algorithm: str, **settings: Any) -> list[Trial]:
        training = TrainingConfig((cell,), algorithm, **{"episodes": budget.training_episodes, **settings})
        return [Trial(cell, algorithm, budget.evaluation_episodes, training)]

    def curves(algorithm: str) -> list[Trial]:
        same = {"episodes": budget.curve_episodes, "objective": "paper"}
        return [trained(paper, algorithm, seed=seed, **same)[0] for seed in range(budget.seeds)]

    def sweep(points: Mapping[Any, Scenario], learners: Iterable[str] = PAPER_LEARNERS) -> Study:
        """The learners are trained anew at each point; the shipped weights are the same at all."""
        return {
            str(point): {SHIPPED: named(cell, "tp-mppo")}
            | {algorithm: trained(cell, algorithm) for algorithm in learners}
            | {rule: named(cell, rule) for rule in RULES}
            for point, cell in points.items()
        }

    models, weights = (TINYLLAMA, OPENLLAMA, paper.model), paper.model.weights_bytes
    of_the_paper = {
        "figure3": {
            reading: {algorithm: curves(algorithm) for algorithm in ("tp-mppo", *PAPER_LEARNERS)}
            | {SHIPPED: named(paper, "tp-mppo")}
            | {rule: named(paper, rule) for rule in (*RULES, "slot-optimal")}
        },
        "figure4": sweep({model.name: paper.model_copy(update={"model": model}) for model in models}, [FLAT]),
        "figure5a": sweep({nodes: paper.resized(users=20, nodes=nodes) for nodes in range(2, 7)}),
        "figure5b": sweep({users: paper.resized(users=users) for users in range(10, 31, 5)}),
        "figure5c": sweep(pooled_cells(paper)),
    }
    if reading != "paper":
        return of_the_paper
    bands = {khz: with_band(paper, khz) for khz in (10, 100, 1000)}
    plain_gae = {"plans_per_slot": 1, "gamma": 0.9, "gae_lambda": 0.8}
    one_plan = trained(paper, "tp-mppo", objective="paper", tuning=plain_gae)
    return of_the_paper | {
        "compute": sweep(
            {tera: with_gpu(paper, compute_flop_per_s=tera * 1e12) for tera in (12, 24.1, 96.5)}
        ),
        "band": sweep(bands),
        "memory": sweep({gb: with_gpu(paper, memory_bytes=weights + gb * 1e9) for gb in (1.5, 3, 10.5)}),
        "failure_cost": {
            f"{cost:g}": {"tp-mppo": trained(paper, "tp-mppo", failure_cost=cost)}
            for cost in (0.0, 0.3, 1.0, 4.0)
        },
        "token_weight": {
            f"{weight:g}": {"tp-mppo": trained(paper, "tp-mppo", token_weight=weight)}
            for weight in (0.0, 1.0)
        },
        "ablation": {
            "All of tp-mppo, against the flat network": {"with": curves("tp-mppo"), "without": curves(FLAT)},
            "Its sequential network and features alone": {"with": one_plan, "without": trained(paper, FLAT)},
            "Its comparing of several plans a slot": {
                "with": trained(paper, "tp-mppo", objective="paper"),
                "without": one_plan,
            },
            "The mask, in the flat network": {"with": curves(FLAT), "without": curves("tp-ppo")},
            "The mask, in tp-mppo": {
                "with": trained(paper, "tp-mppo"),
                "without": trained(paper, "tp-mppo", masked=False),
            },
            "The solvers, against learned shares": {"with": curves(FLAT), "without": curves("mppo")},
        }
        | {
            f"The solvers, against equal shares, at {khz} kHz": {
                "with": named(cell, "tp-mppo"),
                "without": named(cell, "tp-mppo", even_bands=True),
            }
            for khz, cell in bands.items()
        },
    }


def trials_of(*plans: Mapping[str, Study]) -> list[Trial]:
    """Each trial once, however many studies share it. The longest come first, to keep all cores busy."""
    points = (point for plan in plans for study in plan.values() for point in study.values())
    unique = {trial.name: trial for point in points for trials in point.values() for trial in trials}
    return sorted(unique.values(), key=lambda trial: -trial.total_episodes)


def with_gpu(cell: Scenario, **values: float) -> Scenario:
    return cell.model_copy(update={"gpu": cell.gpu.model_copy(update=values)})


def pooled_cells(cell: Scenario) -> dict[int, Scenario]:
    """Figure 5c's cells, by GPUs a node, from the fewest that hold Llama-30B. GPUs pool with no overhead."""
    large = cell.model_copy(update={"model": LLAMA_30B})
    compute, memory = cell.gpu.compute_flop_per_s, cell.gpu.memory_bytes
    fewest = int(LLAMA_30B.weights_bytes // memory) + 1
    return {
        gpus: with_gpu(large, compute_flop_per_s=gpus * compute, memory_bytes=gpus * memory)
        for gpus in range(fewest, fewest + _POOL_SIZES)
    }


def with_band(cell: Scenario, kilohertz: float) -> Scenario:
    bands = {"uplink_band_hz": kilohertz * 1e3, "downlink_band_hz": kilohertz * 1e3}
    return cell.model_copy(update={"radio": cell.radio.model_copy(update=bands)})
