import csv
import logging
import resource
import signal
from pathlib import Path

import pytest

from controller.monitoring.trace_recorder import recording
from controller.state.prefixes import Prefix
from controller.state.requests import TrackedRequest
from policy import load_scheduler
from tpmppo import Outcome, Record, TpmppoError, load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import Limits, Timing
from tpmppo.model.spec import Spec
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

STORED = Path(__file__).parents[2] / "files/formats/trace-v1.csv"
LIMITS = Limits(ttft_s=2, tpot_s=0.05)


def add(recorder, at_s, prompt, output=None, cap=None, texts=(), sequences=1, **fields):
    timing = Timing(0, 0, 0, 0, 0, 0, 0) if output else None
    record = Record(Outcome.GOOD if output else Outcome.REJECTED, 0, 0, 0, output or 0, timing=timing)
    prefix = Prefix.of_text("model", *texts) if texts else Prefix()
    spec = Spec((prompt,) * sequences, cap or 4096, LIMITS, 30.0, open_cap=cap is None, **fields)
    recorder.ended(TrackedRequest(spec, at_s, prefix), record, None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "trace.csv"


def test_each_row_is_there_before_the_file_is_closed_and_a_restart_continues_it(path):
    with recording(path, 1) as recorder:
        add(recorder, 12, 100, 40, cap=64, sequences=2)
        add(recorder, 10.5, 300, 7)
        first, *others = read_trace(path)
    assert first[:7] == (0, 300, 7, None, None, 2, 0.05)
    assert [row[:4] for row in others] == [(pytest.approx(1.5, abs=1e-3), 100, 20, 64)] * 2
    with recording(path, 1) as recorder:
        add(recorder, 20, 5, 5)
    assert len(read_trace(path)) == 4


def test_a_rejected_request_gets_the_length_of_a_similar_one(path):
    with recording(path, 1) as recorder:
        for n in range(20):
            for prompt, output, cap in (50 + n, 10, None), (3000 + n, 400, None), (3000 + n, 30, 32):
                add(recorder, n, prompt, output, cap)
        for n, (prompt, cap) in enumerate([(60, None), (3010, None), (3010, 32), (9000, 5), (60, 2**31)]):
            add(recorder, 100 + n, prompt, cap=cap)
    assert [row.output_tokens for row in read_trace(path)[-5:]] == [10, 400, 30, 5, 10]


def test_a_rejected_request_runs_to_its_cap_if_the_nearest_answered_one_did(path):
    with recording(path, 1) as recorder:
        add(recorder, 0, 100, 20, 20)
        add(recorder, 1, 100, 7, 4000)
        for n, cap in enumerate([10, 90, 3000, None]):
            add(recorder, 2 + n, 100, cap=cap)
    assert [row.output_tokens for row in read_trace(path)[2:]] == [10, 90, 7, 7]


def test_turns_of_a_chat_share_salted_hashes_and_no_text_is_kept(path, tmp_path):
    def record(path):
        with recording(path, 1) as recorder:
            add(recorder, 0, 1100, 1, texts=["secret " * 600])
            add(recorder, 1, 1900, 1, texts=["secret " * 600, "more " * 500])
            add(recorder, 2, 1100, 1, texts=["other " * 700])
        return [row.hash_ids for row in read_trace(path)]

    first, second, other = record(path)
    assert (len(first), len(second), second[:17]) == (17, 27, first)
    assert not set(first) & {*other, *record(tmp_path / "again.csv")[0]}
    assert "secret" not in path.read_text()


def test_recording_stops_at_the_limit_with_one_warning(path, caplog):
    with recording(path, 0.001) as recorder:
        for n in range(100):
            add(recorder, n, 100, 10)
    assert 900 < path.stat().st_size <= 1000
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    assert 10 < len(read_trace(path)) < 100


def test_a_full_disk_leaves_whole_rows_and_fails_no_request(path, caplog, monkeypatch):
    monkeypatch.setattr(
        "controller.monitoring.trace_recorder.log.disabled", True
    )  # It would meet the limit too.
    with recording(path, 1) as recorder:
        limits, handler = (
            resource.getrlimit(resource.RLIMIT_FSIZE),
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
        )
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
        try:
            for n in range(100):
                add(recorder, n, 100, 10)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
    assert path.read_text().endswith(",good\n")


@pytest.mark.parametrize("cut", range(9, 51, 3))
def test_a_row_torn_by_a_power_cut_is_left_out(tmp_path, cut):
    (path := tmp_path / "trace.csv").write_bytes(STORED.read_bytes()[:-cut])
    with recording(path, 1) as recorder:
        add(recorder, 0, 77, 7)
    assert sorted(row.input_tokens for row in read_trace(path)) == [77, 120, 600, 1100]


def test_version_1_is_read_and_a_later_one_is_refused(tmp_path):
    rows = read_trace(STORED)
    assert [row[1:4] for row in rows] == [(600, 30, None), (1100, 50, None), (120, 8, 16), (130, 8, 16)]
    assert rows[1].hash_ids == ("0a1b2c3d4e5f", "123456e78901")
    (path := tmp_path / "later.csv").write_text(STORED.read_text().replace("\n1,", "\n4,"))
    with pytest.raises(TpmppoError, match="newer"):
        read_trace(path)


def test_each_version_has_its_block_size_also_in_a_file_that_a_later_one_continued(tmp_path):
    rows = read_trace(STORED.with_name("trace-v2.csv"))
    assert [(row.block_tokens, len(row.hash_ids)) for row in rows] == [(64, 2), (64, 3), (64, 0)]
    (path := tmp_path / "trace.csv").write_bytes(STORED.read_bytes())
    with recording(path, 1) as recorder:
        add(recorder, 0, 77, 7)
    sizes = {row.input_tokens: row.block_tokens for row in read_trace(path)}
    assert (sizes[600], sizes[77]) == (512, 64)


def test_version_3_is_read_and_only_its_rows_can_make_the_default_ttft_firm():
    rows = read_trace(STORED.with_name("trace-v3.csv"))
    specs = [request.spec for _, request in trace_arrivals(rows, load_scenario("trace-a100"), caps="open")]
    assert [(spec.patient, spec.tenant, spec.priority, spec.model) for spec in specs] == [
        (True, "", 0, None),
        (True, "t5d41402abc4b", -1, "org/chat:latest"),
        (False, "t123456e78901", 2, "=a,b"),
        (False, "", 0, None),
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_a_restart_migrates_an_older_file_behind_its_link_and_changes_no_row(tmp_path, version):
    stored = STORED.with_name(f"trace-v{version}.csv")
    (path := tmp_path / "trace.csv").write_bytes(stored.read_bytes())
    path.chmod(0o640)
    (link := tmp_path / "link.csv").symlink_to(path)
    with recording(link, 1):
        assert read_trace(path) == read_trace(stored)
    assert {len(row) for row in csv.reader(path.read_text().splitlines())} == {14}
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o640)


def test_a_migration_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    (path := tmp_path / "trace.csv").write_bytes(STORED.read_bytes())
    with pytest.raises(TpmppoError, match="No space left"), recording(path, 1):
        pass
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], STORED.read_bytes())


def test_a_tenant_is_a_hash_that_outlasts_a_restart_and_means_nothing_in_another_file(path):
    for at_s, file in enumerate([path, path, path.with_name("other.csv")]):
        with recording(file, 1) as recorder:
            add(recorder, 2 * at_s, 5, 5, tenant="alice", patient=True, priority=-3)
            add(recorder, 2 * at_s + 1, 5, 5, tenant="Zoë")
    alice, zoe, alice_again, zoe_again = read_trace(path)
    assert alice.tenant == alice_again.tenant != zoe.tenant == zoe_again.tenant
    assert read_trace(path.with_name("other.csv"))[0].tenant != alice.tenant
    assert (alice.on_miss, alice.priority, zoe.on_miss, zoe.priority) == ("wait", -3, "reject", 0)
    assert "alice" not in path.read_text()
    assert path.with_name(".trace.csv.salt").stat().st_mode & 0o777 == 0o600


def test_a_salt_that_cannot_be_kept_is_only_a_warning(path, caplog):
    path.with_name(".trace.csv.salt").mkdir(parents=True)
    with recording(path, 1) as recorder:
        add(recorder, 0, 5, 5, tenant="alice")
    assert (len(read_trace(path)), "new names" in caplog.text) == (1, True)


@pytest.mark.parametrize("model", ["=1+1", "-2", "@a", "007", "1e5", "\t=1", "'a", '"a",\n;=b', "模型 100%"])
def test_a_models_name_stays_text_in_a_spreadsheet_and_is_read_back(path, model):
    with recording(path, 1) as recorder:
        add(recorder, 0, 5, 5, model=model)
    [row] = csv.DictReader(path.read_text().splitlines())
    assert (row["model"][0], read_trace(path)[0].model) == ("'", model)


def test_a_row_of_version_3_may_be_torn_anywhere(tmp_path):
    *_, torn, last = (stored := STORED.with_name("trace-v3.csv").read_bytes()).splitlines(keepends=True)
    for cut in range(len("good\n"), len(torn)):
        (path := tmp_path / "trace.csv").write_bytes(stored[: -len(last) - cut])
        with recording(path, 1) as recorder:
            add(recorder, 0, 77, 7)
        assert sorted(row.input_tokens for row in read_trace(path)) == [40, 77, 130]


def test_a_replay_finds_a_short_system_prompt_in_the_cache(path):
    with recording(path, 1) as recorder:
        for n in range(2):
            add(recorder, n, 300, 1, texts=["be brief" * 130, f"why {n}" * 32])
    cell = load_scenario("chat-h100").resized(nodes=1)
    scenario, users = as_episode(cell, trace_arrivals(read_trace(path), cell))
    records = run_users(scenario, load_scheduler("round-robin", cell), users)
    assert [record.cached_tokens for record in records] == [0, 256]


def test_the_longest_prompt_is_read_again(path):
    with recording(path, 1) as recorder:
        add(recorder, 0, 1_000_000, 1, texts=["长" * 1_000_000])
    assert len(read_trace(path)[0].hash_ids) == 8192


def test_another_file_is_never_written_to(tmp_path):
    (path := tmp_path / "mine.csv").write_text("arrival_s,input_tokens,output_tokens\n")
    for wrong in path, tmp_path, path / "below.csv":
        with pytest.raises(TpmppoError, match="--trace-out"), recording(wrong, 1):
            pass
    assert path.read_text().count("\n") == 1
