import subprocess
import sys

import typer
from typer.testing import CliRunner

from testbed.commands.controller_options import ControllerOptions, RequestDefaults, SchedulingOptions
from testbed.commands.groups import as_flags, with_groups
from testbed.commands.options import WebOptions


def test_nested_groups_survive_a_command_line():
    given = ControllerOptions(
        port=0,
        scheduling=SchedulingOptions("least-loaded", limit=3, strict_models=True),
        defaults=RequestDefaults(default_ttft_s=0.5),
        web=WebOptions(["https://a.example", "https://b.example"], "/llm"),
    )
    app, received = typer.Typer(), []

    @app.command()
    @with_groups
    def command(options: ControllerOptions, name: str = "none"):
        received.extend((options, name))

    CliRunner().invoke(app, as_flags(options=given, name="x"), catch_exceptions=False)
    assert received == [given, "x"]


def test_the_help_needs_no_service_and_no_scheduler():
    code = "import sys, testbed.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"aiohttp", "fastapi", "policy", "torch"} & set(loaded.split())
