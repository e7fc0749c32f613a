import csv
import re
import signal
import subprocess
import sys

import psutil
import pytest

from harness.cell import run_tpmppo, wait_until
from testbed.commands.reproduce import reproduce
from tpmppo import TpmppoError


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def interrupt(out, signal_number):
    """Stops a quick run once it has one more result, and returns what it printed."""
    before = len(list(out.glob("results/[!.]*.json")))
    command = [sys.executable, "-P", "-m", "testbed", "reproduce", "--quick", "--out", out]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        try:
            wait_until(lambda: len(list(out.glob("results/[!.]*.json"))) > before, timeout_s=300)
            workers = run.children()
            run.send_signal(signal_number)
            output = run.communicate(timeout=120)[0]
        finally:
            if run.poll() is None:
                run.kill()
    assert workers
    wait_until(lambda: all(map(gone, workers)))
    return output


@pytest.mark.slow
def test_a_quick_run_survives_interruptions_and_writes_everything(tmp_path):
    assert "Traceback" not in interrupt(tmp_path, signal.SIGTERM)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/[!.]*.json")}

    run = run_tpmppo("reproduce", "--quick", "--out", tmp_path, timeout_s=900)
    assert run.returncode == 0, run.stderr
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())

    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "This is a quick run" in report
    assert re.search(r"reward over `mppo` \| \+33\.3% (\| \*\*[a-z ]+\*\*: \S+ ± \S+ ){2}\|", report)
    figures = re.findall(r"\]\((figures/[\w-]+\.png)\)", report)
    assert len(set(figures)) == 9
    assert all((tmp_path / figure).read_bytes().startswith(b"\x89PNG") for figure in figures)
    with (tmp_path / "csv" / "figure5c.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["point"] for row in rows} == set("345678")
    assert all(0 <= float(row["goodput_ratio"]) <= 1 for row in rows)


def test_a_folder_that_cannot_be_made_fails_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TpmppoError, match="Choose another --out"):
        reproduce(tmp_path / "file")
