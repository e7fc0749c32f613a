"""The cells on which static policies are scored, and a quick way to run many episodes of one."""

from collections.abc import Sequence

from policy.static.tp_mppo.scheduler import StaticTpMppo
from tpmppo import Outcome, Scenario, Scheduler, Tally, load_scenario, run_episode
from tpmppo.files.scenario import built_in_scenarios
from tpmppo.model.outcome import goodput_objective
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users

PAPER_SIZES = (15, 3), (30, 3), (20, 6)  # users and nodes


def paper_cell(users: int, nodes: int) -> Scenario:
    return load_scenario().resized(users=users, nodes=nodes)


def other_cells() -> dict[str, Scenario]:
    """The other static scenarios, and two cells unlike any in training: a mixed one and a large one."""
    built_in = map(load_scenario, built_in_scenarios())
    cells = {cell.name: cell for cell in built_in if cell.batching == "static" and "paper" not in cell.name}
    del cells["edge-vision"]  # It has a benchmark of its own.
    node_mix = tuple(map(load_scenario, ("paper", "a100-llama2-7b", "h100-llama3-8b")))
    cells["L2 + A100 + H100"] = paper_cell(20, 3).model_copy(update={"node_mix": node_mix})
    cells["paper, 100 users, 16 nodes"] = paper_cell(100, 16)
    return cells


def run_episodes(scenario: Scenario, scheduler: Scheduler, seeds: Sequence[int]) -> list[Tally]:
    """One tally per episode. `tp-mppo` runs them all in lockstep, which is faster and chooses alike."""
    if not isinstance(scheduler, StaticTpMppo):
        return [Tally(run_episode(scenario, scheduler, seed)) for seed in seeds]
    episodes = [Episode(scenario, place_users(scenario, seed)) for seed in seeds]
    while running := [episode for episode in episodes if not episode.done]:
        decided = scheduler.decide_many([episode.snapshot for episode in running])
        for episode, choices in zip(running, decided, strict=True):
            episode.step(choices)
    return [Tally(episode.records) for episode in episodes]


def objectives(tallies: Sequence[Tally]) -> list[float]:
    return [goodput_objective(t.outcomes[Outcome.GOOD], t.outcomes.total()) for t in tallies]
