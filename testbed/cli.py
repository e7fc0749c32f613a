"""The `tpmppo` command."""

import io
import logging
import sys
from importlib import import_module

import typer

from tpmppo.errors import TpmppoError

COMMANDS = (
    "up",
    "serve",
    "key",
    "controller",
    "node",
    "load",
    "train",
    "evaluate",
    "size",
    "calibrate",
    "reproduce",
)

app = typer.Typer(
    help="A goodput-maximizing scheduler for LLM inference on wireless edge nodes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for name in COMMANDS:
    app.command()(getattr(import_module(f"testbed.commands.{name}"), name))


def main() -> None:
    if sys.argv[1:2] in (["serve"], ["controller"], ["node"]):
        from tpmppo.service.output import make_output_lossy

        make_output_lossy()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("httpx").setLevel(logging.WARNING)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A tenant's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="tpmppo")
    except TpmppoError as error:
        sys.exit(f"Error: {error}")
