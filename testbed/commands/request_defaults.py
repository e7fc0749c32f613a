"""The options of `controller` and `serve` for requests that state no limit, or no cap."""

from typing import Annotated

import typer

from testbed.commands.options import positive
from tpmppo.model.outcome import DEFAULT_TTFT_S, Limits
from tpmppo.model.scenario import Batching

_STATIC_SLO_S = 30.0

DefaultSloOption = Annotated[
    float | None,
    typer.Option(
        envvar="TPMPPO_DEFAULT_SLO_S",
        callback=positive,
        help="The deadline of a request that states no limit.",
        show_default="none; 30 under static batching",
    ),
]
DefaultTtftOption = Annotated[
    float | None,
    typer.Option(
        envvar="TPMPPO_DEFAULT_TTFT_S",
        callback=positive,
        help="Its limit on the time to the first token.",
        show_default="30, unless it has a deadline",
    ),
]
DefaultTpotOption = Annotated[
    float | None,
    typer.Option(
        envvar="TPMPPO_DEFAULT_TPOT_S", callback=positive, help="Its limit on each later token's time."
    ),
]
DefaultMaxTokensOption = Annotated[
    int | None,
    typer.Option(
        envvar="TPMPPO_DEFAULT_MAX_TOKENS",
        min=1,
        help="For OpenAI calls with no cap.",
        show_default="none; 512 under static batching",
    ),
]


def default_limits(
    batching: Batching, slo_s: float | None, ttft_s: float | None, tpot_s: float | None
) -> Limits:
    if batching == "static" and not (slo_s or ttft_s or tpot_s):
        return Limits(_STATIC_SLO_S)
    return Limits.stated(slo_s, ttft_s or (None if slo_s else DEFAULT_TTFT_S), tpot_s)
