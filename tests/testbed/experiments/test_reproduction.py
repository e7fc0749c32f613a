import json
import math
import shutil
from dataclasses import make_dataclass, replace
from pathlib import Path

import pytest

from policy.training.config import TrainingConfig
from testbed.commands.reproduce import reproduce
from testbed.experiments.evaluation import evaluation_of
from testbed.experiments.intervals import Estimate
from testbed.experiments.reproduction.claims import ClaimStatus, judge_gain, judge_trend
from testbed.experiments.reproduction.findings import Finding
from testbed.experiments.reproduction.studies import (
    CELLS,
    FULL,
    LLAMA_30B,
    OPENLLAMA,
    PAPER_LEARNERS,
    QUICK,
    TINYLLAMA,
    studies,
    trials_of,
)
from testbed.experiments.reproduction.trial import Trial, read_result
from tpmppo import Outcome, Record, TpmppoError, load_scenario
from tpmppo.model.outcome import Timing
from tpmppo.model.scenario import Gpu, Scenario
from tpmppo.simulator.episode import episode_seeds

PAPER = load_scenario("paper")
STORED = Path(__file__).parent / "formats" / "result-v1.json"
# The files that version 0.1.0 wrote: budget, study, point, then each scheduler's.
RELEASED = [json.loads(line) for line in STORED.with_name("result-names-v1.jsonl").read_text().splitlines()]


def test_the_measures_of_an_episode():
    records = [
        Record(Outcome.GOOD, 0, 128, 128, 11, "node-1", Timing(0.5, 0.25, 0.25, 1, 2, 0.5, 10)),
        Record(Outcome.LATE, 0, 128, 128, 1, "node-2", Timing(0.5, 1.5, 0, 2, 0, 0.5, 0)),
        Record(Outcome.OOM, 1, 128, 128),
        Record(Outcome.REJECTED, 1, 128, 128),
    ]
    evaluation = evaluation_of([records], slot_s=1)
    expected = {"goodput_ratio": 0.25, "reward": 0.125, "ttft_s": 3, "tpot_s": 0.2, "long_transfers": 0.5}
    assert {measure: evaluation.estimate(measure).value for measure in expected} == pytest.approx(expected)


def test_neighbouring_seeds_share_no_episode():
    assert len({*episode_seeds(0, 500), *episode_seeds(1, 500)}) == 1000
    assert episode_seeds(7, 500)[:3] == episode_seeds(7, 3)


@pytest.mark.parametrize(
    ("samples", "status"),
    [
        ([0.29, 0.30, 0.31], ClaimStatus.HOLDS),
        ([0.04, 0.05, 0.06], ClaimStatus.IN_DIRECTION),
        ([-0.3, 0.3, 0.9], ClaimStatus.UNDECIDED),
        ([-0.01, 0.01, 0.03], ClaimStatus.FAILS),
        ([-0.31, -0.30, -0.29], ClaimStatus.FAILS),
    ],
)
def test_a_claim_needs_confidence_and_size(samples, status):
    assert judge_gain(Estimate.mean(samples), claimed=0.333) is status


@pytest.mark.parametrize(
    ("models", "status"),
    [
        ([[1, 2, 3], [2, 3.1, 4], [5, 6, 7.1]], ClaimStatus.HOLDS),
        ([[1, 2, 3], [0, 2, 3.5], [5, 6, 7.1]], ClaimStatus.HOLDS),
        ([[1, 2, 3], [0, 1.1, 2], [5, 6, 7.1]], ClaimStatus.FAILS),
        ([[1, 2, 3], [1, 3, 2], [3, 1, 4]], ClaimStatus.UNDECIDED),
    ],
)
def test_a_trend_needs_a_clear_rise_and_no_clear_fall(models, status):
    assert judge_trend([Estimate.mean(samples) for samples in models]) is status


def test_a_learner_of_several_seeds_is_compared_with_a_rule_over_those_seeds():
    rule = read_result(STORED)

    def times(factor):
        episodes = [sums | {"goodput": factor * sums["goodput"]} for sums in rule.evaluation.episodes]
        return replace(rule, evaluation=replace(rule.evaluation, episodes=episodes))

    gain = Finding([times(1.1), times(1.2), times(1.3)]).gain_over(Finding([rule]), "goodput")
    assert (gain.value, gain.margin) == pytest.approx((0.2, 4.303 * 0.1 / math.sqrt(3)), abs=1e-4)


@pytest.mark.parametrize("model", [TINYLLAMA, OPENLLAMA, LLAMA_30B])
def test_a_models_shape_adds_up_to_its_size(model):
    h, vocabulary = model.hidden_size, 32_000
    layer = 2 * h * h * (1 + model.kv_heads / model.heads) + 3 * h * model.ffn_size
    assert 2 * (model.layers * layer + 2 * vocabulary * h) == pytest.approx(model.weights_bytes, rel=0.005)


@pytest.mark.parametrize("cell", CELLS)
def test_the_learners_at_a_point_get_the_same_budget(cell):
    for study in studies(FULL, cell).values():
        for contenders in study.values():
            trials = [trial for trials in contenders.values() for trial in trials]
            assert len({trial.training.episodes for trial in trials if trial.training}) <= 1
            assert len({(trial.cell, trial.episodes) for trial in trials}) == 1
    assert all(len(studies(FULL, cell)["figure3"][cell][name]) >= 3 for name in PAPER_LEARNERS)


def test_a_quick_result_never_stands_in_for_a_full_one():
    quick, full = ({trial.name for trial in trials_of(studies(budget))} for budget in (QUICK, FULL))
    assert len(quick) == len(full)
    assert not quick & full


def test_a_trial_keeps_its_curve_and_its_evaluation(tmp_path):
    cell = PAPER.model_copy(update={"episode_slots": 10})
    trial = Trial(cell, "tp-ppo", episodes=2, training=TrainingConfig((cell,), "tp-ppo", episodes=6))
    trial.run(tmp_path)
    result = read_result(trial.result_path(tmp_path))
    assert (len(result.rewards), len(result.evaluation.episodes)) == (6, 2)
    assert replace(trial, training=replace(trial.training, seed=1)).name != trial.name


def test_a_stored_result_is_read_and_a_newer_or_damaged_one_says_so(tmp_path):
    finding = Finding([read_result(STORED)])
    assert finding["goodput"].value == finding.results[0].evaluation.totals["goodput"] > 0
    for text, problem in (
        (STORED.read_text().replace('"version": 1', '"version": 2'), "newer"),
        ("[", "damaged"),
    ):
        (path := tmp_path / "result.json").write_text(text)
        with pytest.raises(TpmppoError, match=problem):
            read_result(path)


def test_a_measure_that_a_stored_result_lacks_is_nan():
    evaluation = read_result(STORED).evaluation
    for sums in evaluation.episodes:
        del sums["good_tokens"], sums["oom"]
    assert all(math.isnan(evaluation.estimate(measure).value) for measure in ("good_tokens", "oom_ratio"))


@pytest.fixture
def released_folder(tmp_path, monkeypatch):
    """Every file that the release wrote, quick and full, with the weights of then as the shipped ones."""
    results, weights = tmp_path / "results", tmp_path / "static" / "tp-mppo.safetensors"
    results.mkdir()
    weights.parent.mkdir()
    shutil.copy(Path(__file__).parents[2] / "policy/formats/static-v1.safetensors", weights)
    monkeypatch.setattr("testbed.experiments.reproduction.trial.SHIPPED_FOLDER", tmp_path)
    stored = json.loads(STORED.read_text())
    for *_, contenders in RELEASED:
        for names in contenders.values():
            curve = {"rewards": [0.5] * 8} if len(names) > 1 else {}  # Those of several seeds are drawn.
            for name in names:
                (results / f"{name}.json").write_text(json.dumps(stored | curve))
    return tmp_path


def test_each_trial_finds_the_result_that_the_release_wrote_for_it(released_folder):
    plans = {"quick": studies(QUICK), "full": studies(FULL)}
    for budget, study, point, contenders in RELEASED:
        for scheduler, names in contenders.items():
            trials = plans[budget][study][point][scheduler]
            assert [trial.result_path(released_folder / "results").stem for trial in trials] == names


def test_a_folder_of_the_release_is_redrawn_without_training(released_folder, capsys):
    before = set(released_folder.glob("results/*"))
    reproduce(released_folder, quick=True)
    assert "\n0 of " in capsys.readouterr().err
    assert set(released_folder.glob("results/*")) == before
    assert len(list(released_folder.glob("figures/*.png"))) == 6


def test_other_shipped_weights_are_evaluated_anew(released_folder):
    (released_folder / "static" / "tp-mppo.safetensors").write_bytes(b"other")
    (trial,) = studies(QUICK)["figure3"]["paper"]["tp-mppo (shipped)"]
    assert not trial.result_path(released_folder / "results").exists()


def test_a_name_outlasts_new_class_names_and_fields_that_are_added_with_a_default():
    class LaterGpu(Gpu):
        added_later: bool = False

    class LaterScenario(Scenario):
        gpu: LaterGpu

    added = [("cell", LaterScenario), ("also_added", int, 0)]
    later_trial = make_dataclass("LaterTrial", added, bases=(Trial,), frozen=True)
    cell = LaterScenario(**PAPER.model_dump())
    assert later_trial(cell, "deadline", 2).name == Trial(PAPER, "deadline", 2).name
    assert later_trial(cell, "deadline", 2, also_added=1).name != Trial(PAPER, "deadline", 2).name
    changed = cell.model_copy(update={"gpu": cell.gpu.model_copy(update={"added_later": True})})
    assert later_trial(changed, "deadline", 2).name != Trial(PAPER, "deadline", 2).name
