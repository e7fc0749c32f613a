"""The same users on a live cell with emulated engines, and in the simulator."""

import json
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from harness.cell import TIMEOUT_S, Cell, run_tpmppo, wait_until
from policy import load_scheduler
from tpmppo import Outcome, Tally, load_scenario
from tpmppo.model.tally import Totals
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.users import User, place_users

_PHASES = 10


class Comparison(NamedTuple):
    simulator: Totals
    users: Totals
    controller: dict[Outcome, float]

    @property
    def miscounted(self) -> float:
        """The largest gap between the controller's count of an outcome and the users', per request."""
        seen = dict(self.users) | {"good": self.users["goodput"]}
        return (
            max(abs(count - seen[each]) for each, count in self.controller.items()) / self.users["requests"]
        )


def compare(folder: Path, scenario: str, scheduler: str, slots: int, seed: int) -> Comparison:
    loaded = load_scenario(scenario)
    duration_s = slots * loaded.slot_s
    with Cell(folder, scenario, scheduler) as cell:
        cell.start(loaded.cell.nodes)
        flags = "--url", cell.url, "--scenario", scenario, "--seed", seed, "--duration", duration_s
        done = run_tpmppo("load", *flags, "--json", timeout_s=duration_s + TIMEOUT_S)
        done.check_returncode()
        wait_until(lambda: set(cell.states().values()) == {"idle"})
        metrics = cell.controller.metrics()
    counts = {outcome: metrics("tpmppo_requests_total", outcome=outcome) for outcome in Outcome}
    return Comparison(simulate(scenario, scheduler, slots, seed), json.loads(done.stdout), counts)


def simulate(scenario: str, scheduler: str, slots: int, seed: int) -> Totals:
    """The simulator's totals, averaged over start times within a slot, since live users start at any."""
    cell = load_scenario(scenario).model_copy(update={"episode_slots": slots})

    def episode(delay_s: float) -> Tally:
        users = [_delayed(user, delay_s) for user in place_users(cell, seed)]
        return Tally(run_users(cell, load_scheduler(scheduler, cell), users))

    return Tally.pooled(episode(cell.slot_s * phase / _PHASES) for phase in range(_PHASES)).totals()


def _delayed(user: User, delay_s: float) -> User:
    first = next(user)
    return chain([first._replace(think_s=first.think_s + delay_s)], user)
