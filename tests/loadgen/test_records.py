import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from loadgen.progress import LoadProgress
from loadgen.records import UserRecord, record_writer
from tpmppo import Outcome

FORMATS = Path(__file__).parent / "formats"
GOOD = UserRecord(
    "user-1", 0.5, 128, 256, 3.0, Outcome.GOOD, None, "r1", 0, "node-1", "emulated", 192, 0.5, 0.01, 0.02, 1.5
)
FAILED = UserRecord('=user\n"2"', 1.0, 128, 256, 3.0, Outcome.FAILED, "controller_unreachable", e2e_s=3.0)
FAILED.tenant = "Zoë"
FAILED.note_snrs(3.5, -math.inf)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_file_appears_at_the_end_in_format_4_which_only_adds_to_the_older_ones(tmp_path, version):
    path = tmp_path / "records.jsonl"
    with record_writer(path) as write:
        write(GOOD)
        write(FAILED)
        assert not path.exists()
    assert path.read_text() == (FORMATS / "records-v4.jsonl").read_text()
    old_lines = (FORMATS / f"records-v{version}.jsonl").read_text().splitlines()
    for old, new in zip(old_lines, path.read_text().splitlines(), strict=True):
        assert (json.loads(old) | {"version": 4}).items() < json.loads(new).items()


@pytest.mark.parametrize(
    ("tokens", "ttft_s", "decode_s", "missed"),
    [
        (11, 1.0, 1.0, ()),
        (11, 1.1, 1.0, ("ttft",)),
        (11, 1.0, 1.1, ("tpot",)),
        (1, 1.0, 1.1, ()),
        (101, 1.0, 2.1, ("deadline",)),
    ],
)
def test_an_answer_is_good_only_within_every_limit(tokens, ttft_s, decode_s, missed):
    record = replace(GOOD, ttft_limit_s=1.0, tpot_limit_s=0.1)
    record.judge(tokens, ttft_s, decode_s)
    assert (record.missed, record.outcome) == (missed, "late" if missed else "good")


def test_rates_cover_the_last_seconds_and_totals_the_whole_run():
    now_s = 0.0
    progress = LoadProgress(lambda: now_s)
    progress.add(GOOD, 192)
    progress.add(FAILED, 64)
    now_s = 4.0
    assert progress.recent() == (0.25, 0.5, 1.5, 1.5, None, None)
    now_s = 13.0
    assert progress.recent() == (0.0, 0.0, None, None, None, None)
    now_s = 15.0
    assert progress.recent() is None
    assert progress.tally.outcomes == {"good": 1, "failed": 1}
    assert progress.tally.totals()["good_tokens_ratio"] == 0.75
    assert progress.tally.totals()["by_tenant"]["Zoë"]["answered_ratio"] == 0
    assert progress.reasons == {"controller_unreachable": 1}
