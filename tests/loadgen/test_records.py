from pathlib import Path

from loadgen.progress import LoadProgress
from loadgen.records import UserRecord, record_writer
from tpmppo import Outcome

GOOD = UserRecord(
    "user-1", 0.5, 128, 256, 3.0, Outcome.GOOD, None, "r1", 0, "node-1", "emulated", 192, 0.5, 0.01, 0.02, 1.5
)
FAILED = UserRecord('=user\n"2"', 1.0, 128, 256, 3.0, Outcome.FAILED, "controller_unreachable", e2e_s=3.0)


def test_the_file_appears_at_the_end_in_format_1(tmp_path):
    path = tmp_path / "records.jsonl"
    with record_writer(path) as write:
        write(GOOD)
        write(FAILED)
        assert not path.exists()
    assert path.read_text() == (Path(__file__).parent / "formats" / "records-v1.jsonl").read_text()


def test_rates_cover_the_last_seconds_and_totals_the_whole_run():
    now_s = 0.0
    progress = LoadProgress(lambda: now_s)
    progress.add(GOOD, 192)
    progress.add(FAILED, 64)
    now_s = 4.0
    assert progress.recent() == (0.25, 0.5, 1.5, 1.5)
    now_s = 13.0
    assert progress.recent() == (0.0, 0.0, None, None)
    now_s = 15.0
    assert progress.recent() is None
    assert progress.tally.outcomes == {"good": 1, "failed": 1}
    assert progress.tally.totals()["good_tokens_ratio"] == 0.75
    assert progress.reasons == {"controller_unreachable": 1}
