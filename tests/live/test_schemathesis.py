import subprocess
import sys
from pathlib import Path

import pytest

from tests.live.users import QuickCell

pytestmark = [pytest.mark.live, pytest.mark.alone]

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.parametrize("service", ["controller", "node"])
def test_no_5xx_and_no_answer_off_the_schema(tmp_path, service):
    with QuickCell(tmp_path, "continuous", "tp-mppo") as cell:
        # Fast enough that the longest output a fuzzer can ask for takes a moment.
        cell.change_scenario("step_s = 0.01", "step_s = 1e-5")
        cell.change_scenario("slot_s = 0.1", "slot_s = 0.02")
        cell.start()
        url = cell.url if service == "controller" else cell.nodes["node-1"].url
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{url}/openapi.json"]
        options = [
            "--checks",
            CHECKS,
            "--seed",
            "1",
            "--max-examples",
            "40",
            "--phases",
            "examples,coverage,fuzzing",
        ]
        result = subprocess.run(
            [*command, *options], cwd=tmp_path, capture_output=True, text=True, timeout=600
        )
        assert result.returncode == 0, result.stdout
        assert "Traceback" not in cell.controller.log + cell.nodes["node-1"].log
