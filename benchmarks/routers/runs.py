"""What the router benchmarks share: their options, their saved runs and their tables."""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from benchmarks.routers.score import Score
from benchmarks.routers.systems import OURS, ROOT, SGLANG_ROUTER, VLLM_ROUTER, System, version_of
from tpmppo.files.atomic import write_text

# Part of each saved run's key. Raise it when the requests, the scoring or the emulated engine change.
VERSION = 1
TUNED = "-tuned"
ENTRANTS = SGLANG_ROUTER + TUNED, VLLM_ROUTER + TUNED, SGLANG_ROUTER, VLLM_ROUTER, OURS
DETAILS = "Late", "Rejected", "Failed", "429 after, s", "Prefix hits", "Own CPU, cores", "Machine busy"


def parser_with_shared_options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--systems", nargs="+", choices=ENTRANTS, default=ENTRANTS, metavar="NAME", help=", ".join(ENTRANTS)
    )
    parser.add_argument("--runs", type=Path, default=ROOT / "runs/routers", help="where runs are saved")
    parser.add_argument("--label", help="names tpmppo's runs, in place of a hash of its code")
    return parser


class SavedRuns(NamedTuple):
    """A cache of scores, one file a run. A benchmark can resume, and a code change repeats only our runs."""

    folder: Path
    label: str | None

    def score(
        self, system: System | None, setting: Mapping[str, object], measure: Callable[[], Score]
    ) -> Score:
        """The saved score of this system in this setting, which is measured first if there is none."""
        release = system and (
            self.label if system.program == OURS and self.label else version_of(system.program)
        )
        key = {"version": VERSION, "system": str(system or "no router"), "release": release, **setting}
        path = self.folder / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:16]}.json"
        if not path.exists():
            score, now = measure(), datetime.now().isoformat(timespec="seconds")
            write_text(path, json.dumps(key | {"ended": now, "score": score._asdict()}))
            numbers = ", ".join(
                f"{name} {value:g}" for name, value in setting.items() if type(value) in (int, float)
            )
            on_time = f"{score.totals['goodput']} of {score.totals['requests']} on time"
            print(
                f"{now} {numbers}, {key['system']}: {on_time} {dict(score.reasons)}",
                file=sys.stderr,
                flush=True,
            )
        return Score(**json.loads(path.read_text())["score"])


def details(scores: Sequence[Score]) -> list[str]:
    """The columns `DETAILS`, over several runs."""
    requests = sum(score.totals["requests"] for score in scores)
    shares = (
        sum(score.totals[name] for score in scores) / requests for name in ("late", "rejected", "failed")
    )
    rejections_s = [after_s for score in scores if (after_s := score.totals["median_rejection_s"])]
    means = (
        fmean(getattr(s, name) for s in scores) for name in ("prefix_hit_ratio", "own_cores", "machine_busy")
    )
    return [
        *(f"{share:.3f}" for share in shares),
        f"{median(rejections_s):.2f}" if rejections_s else "",
        *(f"{mean:.2f}" for mean in means),
    ]


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print()
    for cells in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)
