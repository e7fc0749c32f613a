"""The options that several commands share, and the checks of their values."""

import asyncio
import json
import logging
import math
import re
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tpmppo.errors import InputError, TpmppoError
from tpmppo.model.tally import Tally

if TYPE_CHECKING:
    from loadgen.run import Run
    from tpmppo.service.app import WebSettings

CONTROLLER_PORT = 8000
CONTROLLER_URL = f"http://127.0.0.1:{CONTROLLER_PORT}"
EPISODES = 100
_SHORTEST_SECRET = 8

log = logging.getLogger(__name__)


def setting(variable: str, about: str, *flags: str, **checks: Any) -> Any:
    """An option that the environment can also give, as `TPMPPO_<variable>`."""
    return typer.Option(*flags, envvar=f"TPMPPO_{variable}", help=about, **checks)


def positive(value: float | None) -> float | None:
    """A callback for float options, since `min=` lets NaN through."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above 0")
    return value


def warn_if_static(batching: str, on_miss: str | None) -> None:
    if batching == "static" and on_miss == "wait":
        log.warning("--on-miss wait has no effect under static batching. Choose a continuous --scenario.")


def http_url(value: str | None) -> str | None:
    """A callback for URL options."""
    if not value:
        return None
    from tpmppo.service.client import is_http_url

    if not is_http_url(value):
        raise typer.BadParameter(f"it must be an address such as {CONTROLLER_URL}")
    return value.rstrip("/")


def header_key(value: str | None) -> str | None:
    """A callback for keys, which travel in a header. An empty key counts as no key."""
    value = (value or "").strip()
    if not (value.isascii() and value.isprintable()):
        raise typer.BadParameter("it may have only printable ASCII characters")
    return value or None


def one_key(value: str | None) -> str | None:
    """A callback for `--api-key`. Given twice, the last would silently replace the first."""
    if sum(word.partition("=")[0] == "--api-key" for word in sys.argv) > 1:
        raise typer.BadParameter(
            "give it once. For more keys, use `tpmppo key NAME` and --config (docs/teams.md)"
        )
    return header_key(value)


def url_prefix(value: str) -> str:
    """A callback for `--root-path`. It gives the form `/llm`, or an empty string."""
    prefix = f"/{value.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w.~-]+)*", prefix, re.ASCII):
        raise typer.BadParameter("it must be a path such as /llm")
    return prefix


def origins(values: list[str] | None) -> list[str]:
    """A callback for `--allow-origin`. It normalizes each to the form that a browser sends."""
    spelt = [value.strip().rstrip("/").lower() for value in values or ()]
    if not all(re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[^/\s*]+", origin) for origin in spelt):
        raise typer.BadParameter("it must be * or an origin such as https://chat.example.org, with no path")
    return spelt


ScenarioOption = Annotated[str, setting("SCENARIO", "A built-in scenario, or a TOML file.", "--scenario")]
SchedulerOption = Annotated[
    str, setting("SCHEDULER", "A name, a policy file or file.py:Class.", "--scheduler")
]
AllocatorOption = Annotated[
    str, setting("ALLOCATOR", "What shares out the bands: solvers, equal or file.py:Class.", "--allocator")
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="The same seed gives the same draws.")]
UsersOption = Annotated[int | None, typer.Option("--users", min=1, help="In place of the scenario's number.")]
NodesOption = Annotated[int | None, typer.Option("--nodes", min=1, help="In place of the scenario's number.")]
EpisodesOption = Annotated[
    int | None, typer.Option(min=1, max=1_000_000, help="Per scheduler.", show_default=str(EPISODES))
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
HostOption = Annotated[str, setting("HOST", "The address to listen on.")]
PortOption = Annotated[int, setting("PORT", "The port; 0 picks a free one.", min=0, max=65535)]
ApiKeyOption = Annotated[
    str | None, setting("API_KEY", "The key that guards the user routes.", callback=header_key)
]
ABOUT_DRAIN = "After SIGTERM or Ctrl-C, requests have this long to finish. The rest get an error."


@dataclass(frozen=True)
class RunOptions:
    """A run of users against a live server, for `up` and `load`."""

    duration: Annotated[
        float | None,
        typer.Option(callback=positive, help="Seconds for which users ask.", show_default="until Ctrl-C"),
    ] = None
    api_key: ApiKeyOption = None
    records: Annotated[
        Path | None, typer.Option(help="Write one record per request to this JSON Lines file.")
    ] = None
    as_json: JsonOption = False

    def play(self, url: str, users: Callable[["Run"], Awaitable[Tally]]) -> None:
        """Play the users to their end. With --json, only their totals go to standard output."""
        from rich.console import Console

        from loadgen.run import Run
        from tpmppo.service.tasks import stop_signals

        async def run() -> Tally:
            console = Console(stderr=self.as_json, markup=False, highlight=False)
            return await users(Run(url, console, stop_signals(), self.duration, self.api_key, self.records))

        totals = asyncio.run(run()).totals()
        if self.as_json:
            print(json.dumps(totals, indent=2))
        if totals["fallback"] > totals["requests"] / 2:
            raise TpmppoError(
                f"The fallback decided {totals['fallback']} of {totals['requests']} requests, so these "
                "figures are mostly its own. The cell's log says why the scheduler or the allocator failed. "
                "Mend that, and run again."
            )


@dataclass(frozen=True)
class WebOptions:
    """How browsers and reverse proxies reach a service."""

    allow_origin: Annotated[
        list[str] | None,
        setting(
            "ALLOW_ORIGIN",
            "Let web pages of this origin call it, or of any with *. Repeat it for several.",
            callback=origins,
        ),
    ] = None
    root_path: Annotated[
        str, setting("ROOT_PATH", "Its prefix behind a reverse proxy.", callback=url_prefix)
    ] = ""

    def settings(self) -> "WebSettings":
        from tpmppo.service.app import WebSettings

        return WebSettings(self.root_path, self.allow_origin or ())


@dataclass(frozen=True)
class SecretOptions:
    """The secret with which a controller and its nodes authenticate each other."""

    secret: Annotated[str | None, setting("SECRET", "Shared by a controller and its nodes.")] = None
    secret_file: Annotated[Path | None, setting("SECRET_FILE", "A file with the secret.")] = None

    def read(self) -> str:
        from tpmppo.files.text import read_text

        secret = (self.secret or (read_text(self.secret_file) if self.secret_file else "")).strip()
        if len(secret) < _SHORTEST_SECRET or not (secret.isascii() and secret.isprintable()):
            raise InputError(
                f"A controller and its nodes need one secret, of {_SHORTEST_SECRET} or more ASCII "
                "characters. Set TPMPPO_SECRET, for example to the output of `openssl rand -hex 16`, "
                "or give --secret-file."
            )
        return secret
