"""The options that describe a real engine, which `serve`, `node` and `calibrate` share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.options import header_key
from tpmppo.model.scenario import MAX_TOKENS

EngineApiKeyOption = Annotated[
    str | None,
    typer.Option(envvar="TPMPPO_ENGINE_API_KEY", callback=header_key, help="The engine's API key."),
]
KvTokensOption = Annotated[
    int | None,
    typer.Option(envvar="TPMPPO_KV_TOKENS", min=16, help="The KV cache of an engine that does not state it."),
]
ContextTokensOption = Annotated[
    int | None,
    typer.Option(
        envvar="TPMPPO_CONTEXT_TOKENS",
        min=16,
        max=MAX_TOKENS,
        help="Likewise, the most for one prompt + output.",
    ),
]
MaxRequestsOption = Annotated[
    int | None,
    typer.Option(envvar="TPMPPO_MAX_REQUESTS", min=1, help="Likewise, the most that it runs at once."),
]
StateDirOption = Annotated[
    Path | None,
    typer.Option(
        envvar="TPMPPO_STATE_DIR",
        help="For what is kept between starts.",
        show_default="~/.local/state/tpmppo",
    ),
]


def state_folder(given: Path | None) -> Path:
    # Not Path.home(), which raises for a user with no home.
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return (given or home / "tpmppo").absolute()
