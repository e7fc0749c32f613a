"""An allocator of your own, and how fairly near and far users fare under it.

python examples/fair_allocator.py
tpmppo evaluate --scenario edge-vision --allocator solvers --allocator examples/fair_allocator.py:MostUrgent
"""

from collections import defaultdict
from statistics import mean, median

import tpmppo


class MostUrgent:
    """Shares each band by the rate that a transfer needs to end by its deadline."""

    def uplink(self, transfers):
        return [transfer.need_s / max(transfer.margin_s, 0.01) for transfer in transfers]

    downlink = uplink


def jain(values):
    """Jain's index: 1 if all values are equal, and 1 / n if one of n has everything."""
    return sum(values) ** 2 / (len(values) * sum(value**2 for value in values))


def near_and_far(records):
    """Each user's share of requests on time, in two halves. The near users have the higher true SNR."""
    users = defaultdict(list)
    for record in records:
        users[record.user].append(record)
    snr_db = {user: median(record.true_snr_db for record in own) for user, own in users.items()}
    on_time = [tpmppo.Tally(users[user]).totals()["goodput_ratio"] for user in sorted(users, key=snr_db.get)]
    return on_time[len(on_time) // 2 :], on_time[: len(on_time) // 2]


if __name__ == "__main__":
    scenario = tpmppo.load_scenario("edge-vision")
    scheduler = tpmppo.load_scheduler("deadline", scenario)
    allocators = {name: tpmppo.load_allocator(name) for name in ("solvers", "equal")} | {"mine": MostUrgent()}
    for name, allocator in allocators.items():
        near, far = [], []
        for seed in range(5):
            halves = near_and_far(tpmppo.run_episode(scenario, scheduler, seed, allocator=allocator))
            near, far = near + halves[0], far + halves[1]
        print(
            f"{name:8} on time: near {mean(near):.3f}, far {mean(far):.3f}; "
            f"Jain's index: near {jain(near):.3f}, far {jain(far):.3f}, all {jain(near + far):.3f}"
        )
