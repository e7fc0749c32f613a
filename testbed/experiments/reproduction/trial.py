"""A trial: train a policy if need be, evaluate it, and keep the result on disk."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from pydantic import TypeAdapter

from policy.policy_file import SHIPPED_FOLDER, write_policy
from policy.registry import load_scheduler
from policy.training.config import TrainingConfig
from policy.training.train import train
from testbed.experiments.evaluation import Evaluation, evaluation_of
from tpmppo.errors import InputError
from tpmppo.files.atomic import write_text
from tpmppo.files.text import read_text
from tpmppo.files.versions import check_version
from tpmppo.model.batch import BandWeights
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import BandSplitter, Choice, Scheduler
from tpmppo.model.snapshot import Snapshot
from tpmppo.simulator.episode import episode_seeds, run_episode

FORMAT_VERSION = 1
# Maps a trial's name to its name in version 0.1.0, so that folders from that version still resume.
_RELEASED_NAMES = json.loads(Path(__file__).with_name("released_names.json").read_bytes())


@dataclass(frozen=True)
class Result:
    """`rewards` is the training curve: for each episode, the mean reward of the update that included it."""

    evaluation: Evaluation
    rewards: list[float]
    cpu_s: float


@dataclass(frozen=True)
class Trial:
    """One evaluation on `cell`: of the policy that `training` produces, or else of the named `scheduler`."""

    cell: Scenario
    scheduler: str
    episodes: int
    training: TrainingConfig | None = None
    even_bands: bool = False

    @cached_property
    def name(self) -> str:
        """Holds a hash of the settings and of any shipped weights, so that no stale result is resumed.

        Settings at their default are left out, so that a field added with a default renames nothing.
        """
        settings = TypeAdapter(type(self)).dump_python(self, mode="json", exclude_defaults=True)
        weights = SHIPPED_FOLDER / self.cell.batching / f"{self.scheduler}.safetensors"
        shipped = weights.read_bytes() if self.training is None and weights.is_file() else b""
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode() + shipped).hexdigest()
        return f"{self.scheduler}-{digest[:12]}"

    @property
    def total_episodes(self) -> int:
        return self.episodes + (self.training.episodes if self.training else 0)

    def result_path(self, folder: Path) -> Path:
        """The result's file. A folder that version 0.1.0 wrote keeps that version's file names."""
        released = folder / f"{_RELEASED_NAMES.get(self.name, self.name)}.json"
        return released if released.exists() else folder / f"{self.name}.json"

    def run(self, folder: Path) -> None:
        started_s, source, rewards = time.process_time(), self.scheduler, list[float]()
        if self.training:
            policy, curve = train(self.training)
            write_policy(path := folder / f"{self.name}.safetensors", policy)
            source = str(path)
            for point in curve:
                rewards += [point.reward] * (point.episodes - len(rewards))
        scheduler = load_scheduler(source, self.cell)
        if self.even_bands:
            scheduler = _EvenBands(scheduler)
        episodes = (run_episode(self.cell, scheduler, seed) for seed in episode_seeds(0, self.episodes))
        result = Result(evaluation_of(episodes, self.cell.slot_s), rewards, time.process_time() - started_s)
        write_text(self.result_path(folder), json.dumps({"version": FORMAT_VERSION, **asdict(result)}))


def read_result(path: Path) -> Result:
    try:
        values = json.loads(read_text(path))
        check_version(f"The result {path}", values.get("version"), FORMAT_VERSION)
        return Result(Evaluation(**values["evaluation"]), values["rewards"], values["cpu_s"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The result {path} is damaged. Delete it, and run this again.") from error


@dataclass(frozen=True)
class _EvenBands(BandSplitter):
    """The same choices, with equal shares of each band in place of the solvers."""

    scheduler: Scheduler

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        return list(self.scheduler.decide(snapshot))

    def decide_with_bands(self, snapshot: Snapshot) -> tuple[list[Choice], list[BandWeights]]:
        return self.decide(snapshot), [BandWeights(1.0, 1.0)] * len(snapshot.requests)
