"""The options that describe a real engine, which `serve`, `node` and `calibrate` share."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.commands.options import header_key
from tpmppo.model.scenario import MAX_TOKENS

if TYPE_CHECKING:
    from edge_node.engines.remote.dialect import StatedCapacity

EngineApiKeyOption = Annotated[
    str | None,
    typer.Option(envvar="TPMPPO_ENGINE_API_KEY", callback=header_key, help="The engine's API key."),
]


@dataclass(frozen=True)
class EngineOptions:
    engine_api_key: EngineApiKeyOption = None
    kv_tokens: Annotated[
        int | None,
        typer.Option(
            envvar="TPMPPO_KV_TOKENS", min=16, help="The KV cache of an engine that does not state it."
        ),
    ] = None
    context_tokens: Annotated[
        int | None,
        typer.Option(
            envvar="TPMPPO_CONTEXT_TOKENS",
            min=16,
            max=MAX_TOKENS,
            help="Likewise, the most for one prompt + output.",
        ),
    ] = None
    max_requests: Annotated[
        int | None,
        typer.Option(envvar="TPMPPO_MAX_REQUESTS", min=1, help="Likewise, the most that it runs at once."),
    ] = None
    state_dir: Annotated[
        Path | None,
        typer.Option(
            envvar="TPMPPO_STATE_DIR",
            help="For what is kept between starts.",
            show_default="~/.local/state/tpmppo",
        ),
    ] = None

    def capacity(self) -> "StatedCapacity":
        from edge_node.engines.remote.dialect import StatedCapacity

        return StatedCapacity(self.kv_tokens, self.context_tokens, self.max_requests)

    def state_folder(self) -> Path:
        # Not Path.home(), which raises for a user with no home.
        home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
        return (self.state_dir or home / "tpmppo").absolute()
