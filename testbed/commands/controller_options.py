"""The options of the commands that run a controller. A flag for both `serve` and `controller` goes here."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.commands.options import (
    ABOUT_DRAIN,
    CONTROLLER_PORT,
    HostOption,
    PortOption,
    SchedulerOption,
    WebOptions,
    one_key,
    positive,
    setting,
    warn_if_static,
)
from tpmppo.errors import InputError
from tpmppo.model.outcome import DEFAULT_TTFT_S, Limits
from tpmppo.model.spec import OnMiss

if TYPE_CHECKING:
    from controller.app import ControllerSettings
    from controller.config.file import Config
    from controller.config.watcher import ConfigWatcher
    from controller.state.description import CellDescription


@dataclass(frozen=True)
class SchedulingOptions:
    """How requests get their nodes. `up` has these too, and passes them on to its controller."""

    scheduler: SchedulerOption = "tp-mppo"
    limit: Annotated[int | None, setting("LIMIT", "A router's most requests a node.", min=1)] = None
    strict_models: Annotated[
        bool, setting("STRICT_MODELS", "An unknown model is a 404, and not any model.", "--strict-models")
    ] = False
    on_miss: Annotated[
        OnMiss | None,
        setting(
            "ON_MISS",
            "Whether a request that cannot be on time waits or is rejected, unless its client says.",
            show_default="reject if it has a limit",
        ),
    ] = None
    max_wait_s: Annotated[
        float | None,
        setting(
            "MAX_WAIT_S",
            "Reject a patient request that has waited this long.",
            callback=positive,
            show_default="never",
        ),
    ] = None


@dataclass(frozen=True)
class RequestDefaults:
    """For requests that state no limit, or no cap."""

    default_slo_s: Annotated[
        float | None,
        setting(
            "DEFAULT_SLO_S",
            "The deadline of a request that states no limit.",
            callback=positive,
            show_default="none; 30 under static batching",
        ),
    ] = None
    default_ttft_s: Annotated[
        float | None,
        setting(
            "DEFAULT_TTFT_S",
            "Its limit on the time to the first token.",
            callback=positive,
            show_default="none; 30 beside --default-tpot-s alone",
        ),
    ] = None
    default_tpot_s: Annotated[
        float | None, setting("DEFAULT_TPOT_S", "Its limit on each later token's time.", callback=positive)
    ] = None
    default_max_tokens: Annotated[
        int | None,
        setting(
            "DEFAULT_MAX_TOKENS",
            "For OpenAI calls with no cap.",
            min=1,
            show_default="none; 512 under static batching",
        ),
    ] = None

    def limits(self) -> Limits | None:
        slo_s, ttft_s, tpot_s = self.default_slo_s, self.default_ttft_s, self.default_tpot_s
        if not (slo_s or ttft_s or tpot_s):
            return None
        return Limits.stated(slo_s, ttft_s or (None if slo_s else DEFAULT_TTFT_S), tpot_s)


@dataclass(frozen=True, kw_only=True)
class ControllerOptions:
    host: HostOption = "127.0.0.1"
    port: PortOption = CONTROLLER_PORT
    api_key: Annotated[
        str | None, setting("API_KEY", "The operator's key, which guards the user routes.", callback=one_key)
    ] = None
    config: Annotated[
        Path | None, setting("CONFIG", "A file of engines, aliases and tenants. Changes apply at once.")
    ] = None
    check: Annotated[bool, typer.Option("--check", help="Check the --config file, and exit.")] = False
    request_log: Annotated[
        Path | None, setting("REQUEST_LOG", "Write a JSON line for each request here; - is standard output.")
    ] = None
    scheduling: SchedulingOptions
    defaults: RequestDefaults
    web: WebOptions
    trace_out: Annotated[
        Path | None, setting("TRACE_OUT", "Record the traffic here, for `size`. No text is kept.")
    ] = None
    trace_limit_mb: Annotated[
        float, setting("TRACE_LIMIT_MB", "Recording stops at this size.", callback=positive)
    ] = 100
    drain_timeout_s: Annotated[float, setting("DRAIN_TIMEOUT_S", ABOUT_DRAIN, callback=positive)] = 30

    def read_config(self, usable: Callable[["Config"], None]) -> "ConfigWatcher | None":
        """With --check, the command ends here. `usable` raises InputError for what it cannot use."""
        from controller.config.watcher import ConfigWatcher

        if self.check and not self.config:
            raise InputError("--check needs the file to check. Add --config FILE.")
        watcher = ConfigWatcher(self.config, usable) if self.config else None
        if self.check:
            typer.echo(f"{self.config} is valid.")
            raise typer.Exit
        return watcher

    @contextmanager
    def opened(
        self, cell: "CellDescription", config: "ConfigWatcher | None"
    ) -> Iterator[tuple["ControllerSettings", socket.socket]]:
        """Load the scheduler, open the port and the files, and yield the settings and the socket."""
        from controller.app import ControllerSettings
        from controller.monitoring.request_log import log_file
        from controller.monitoring.trace_recorder import recording
        from policy.registry import load_live_scheduler
        from tpmppo.service.server import listen

        warn_if_static(cell.batching, self.scheduling.on_miss)
        name, limit = self.scheduling.scheduler, self.scheduling.limit
        slot_scheduler, plan_scheduler = (load_live_scheduler(name, cell, limit=limit) for _ in range(2))
        with (
            listen(self.host, self.port) as listener,
            recording(self.trace_out, self.trace_limit_mb) as recorder,
            log_file(self.request_log) as request_log,
        ):
            settings = ControllerSettings(
                description=cell,
                scheduler_name=Path(name).name,
                scheduler=slot_scheduler,
                plan_scheduler=plan_scheduler,
                default_limits=self.defaults.limits(),
                default_max_tokens=self.defaults.default_max_tokens,
                strict_models=self.scheduling.strict_models,
                web=self.web.settings(),
                drain_timeout_s=self.drain_timeout_s,
                api_key=self.api_key,
                recorder=recorder,
                config=config,
                request_log=request_log,
                on_miss=self.scheduling.on_miss,
                max_wait_s=self.scheduling.max_wait_s,
            )
            yield settings, listener
