import os
from pathlib import Path

import numpy as np
import pytest

from tpmppo import TpmppoError, load_scenario, load_scheduler, run_episode
from tpmppo.files.snr_log import STEP_S, read_snr_logs

PLAIN = "time_s,snr_db\n0,10\n0.5,\n1,0\n1.5,-10.5\n"
# As CICV5G has them: spaces between the values, more values than names, and an outage with no cell.
MODEM = (
    "pub_time(ms) delay(ms) utmX(m) cellid(db) sinr(db) rsrp(db)\n"
    "1700000000000 20 3.125 A1 10 -80 7.5\n"
    "1700000000500 900 3.125  0 0 \n"
    "1700000001000 20 3.125 A1 0 -95 7.5\n"
    "1700000001500 20 3.125 B2 -10.5 -99 7.5\n"
)
SAME = {
    "plain": PLAIN,
    "modem": MODEM,
    "modem, saved with commas": MODEM.replace(" ", ","),
    "modem, from a German spreadsheet": MODEM.replace(" ", ";").replace(".", ",").replace("\n", "\r\n"),
    "plain, likewise": "\ufeffDrive 1\n\n" + PLAIN.replace(",", ";").replace(".", ","),
    "plain, in any order": "SNR (dB)\tTime (s)\n-10.5\t11.5\n10\t10\n-inf\t10.5\n0\t11\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_snr_logs([tmp_path])[0]

    return read


@pytest.mark.parametrize("name", SAME)
def test_each_row_holds_until_the_next_and_an_outage_is_not_0_db(read, name):
    assert read(SAME[name]) == pytest.approx(np.repeat([10, 0, 1, 10**-1.05], 50))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,rsrp\n0,1\n", "plain: time_s, snr_db"),
        ("time_s,snr_db\n0,1\n1,n/a\n", "line 3: snr_db 'n/a' is not a number"),
        ("time_s,snr_db\n0,1\n1,65535\n", "line 3: snr_db '65535' is not an SNR"),
        ("time_s,snr_db\n0,1\n1,1\n1e9,1\n", "line 4: .* longer than a day"),
        ("time_s,snr_db\n0,\n1,\n", "one long outage"),
        ("time_s,snr_db\n0,5\n", "two or more rows"),
        ("pub_time(ms),cellid(db),sinr(db)\n" + "1.72129E+12,A1,5\n" * 9, "with all their digits"),
        ("pub_time(ms),sinr(db)\n0,5\n50,0\n", "no column cellid"),
    ],
)
def test_errors_name_the_cause(read, text, message):
    with pytest.raises(TpmppoError, match=message):
        read(text)


def test_logs_are_found_beside_the_scenario_and_a_missing_one_is_named(tmp_path):
    (tmp_path / "cell.toml").write_text('version = 3\nextends = "paper"\nradio.snr_logs = ["logs"]\n')
    scenario = load_scenario(tmp_path / "cell.toml", {"episode_slots": 10})
    scheduler = load_scheduler("deadline", scenario)
    with pytest.raises(TpmppoError, match=r"logs: No such file"):
        run_episode(scenario, scheduler)
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "README.md").write_text("Not a log.")
    with pytest.raises(TpmppoError, match=r"holds no \.csv"):
        run_episode(scenario, scheduler)
    (tmp_path / "logs" / "drive.txt").write_text(MODEM)
    snrs_db = {round(record.true_snr_db, 6) for record in run_episode(scenario, scheduler)}
    assert {10, 0} <= snrs_db <= {10, 0, -10.5, -np.inf}


def test_the_public_logs_load_as_they_are():
    if not (folder := Path(os.environ.get("TPMPPO_TEST_DATA", "nowhere"), "5g")).is_dir():
        pytest.skip("needs the folder 5g in TPMPPO_TEST_DATA; see docs/files.md")
    logs = read_snr_logs([folder])
    assert [round(len(log) * STEP_S) for log in logs] == [65, 38, 68, 199, 58]
    assert [round((log == 0).sum() * STEP_S) for log in logs] == [0, 0, 13, 0, 0]
