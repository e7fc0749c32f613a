"""The options that describe a real engine, which `serve`, `node` and `calibrate` share."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from testbed.commands.options import header_key, positive, setting
from tpmppo.model.scenario import MAX_TOKENS

if TYPE_CHECKING:
    from edge_node.engines.remote.dialect import StatedCapacity

EngineApiKeyOption = Annotated[
    str | None, setting("ENGINE_API_KEY", "The engine's API key.", callback=header_key)
]


@dataclass(frozen=True)
class EngineOptions:
    engine_api_key: EngineApiKeyOption = None
    kv_tokens: Annotated[
        int | None, setting("KV_TOKENS", "The KV cache of an engine that does not state it.", min=16)
    ] = None
    context_tokens: Annotated[
        int | None,
        setting("CONTEXT_TOKENS", "Likewise, the most for one prompt + output.", min=16, max=MAX_TOKENS),
    ] = None
    max_requests: Annotated[
        int | None, setting("MAX_REQUESTS", "Likewise, the most that it runs at once.", min=1)
    ] = None
    silence_timeout_s: Annotated[
        float,
        setting(
            "SILENCE_TIMEOUT_S", "End a request that shows no progress for this long.", callback=positive
        ),
    ] = 600.0
    state_dir: Annotated[
        Path | None,
        setting("STATE_DIR", "For what is kept between starts.", show_default="~/.local/state/tpmppo"),
    ] = None

    def capacity(self) -> "StatedCapacity":
        from edge_node.engines.remote.dialect import StatedCapacity

        return StatedCapacity(self.kv_tokens, self.context_tokens, self.max_requests)

    def state_folder(self) -> Path:
        # Not Path.home(), which raises for a user with no home.
        home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
        return (self.state_dir or home / "tpmppo").absolute()
