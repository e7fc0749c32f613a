"""`tpmppo controller`: the access point, alone."""

import logging
from dataclasses import replace

from testbed.commands.controller_options import ControllerOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import AllocatorOption, ScenarioOption, SecretOptions

log = logging.getLogger(__name__)


@with_groups
def controller(
    *,
    scenario: ScenarioOption = "paper",
    allocator: AllocatorOption = "solvers",
    secret: SecretOptions,
    options: ControllerOptions,
) -> None:
    """Run the controller alone. Nodes join it by heartbeat."""
    import uvloop

    from controller.app import run_controller
    from controller.config.file import Config
    from controller.state.description import CellDescription
    from policy.registry import load_own_allocator
    from tpmppo import load_scenario

    def check(config: Config) -> None:
        if config.engines:
            log.warning("Nodes join a controller by themselves, so the config's [[engines]] are not used.")

    config = options.read_config(check)
    cell, key = CellDescription.of_scenario(load_scenario(scenario)), secret.read()
    own_allocator = load_own_allocator(allocator)
    with options.opened(cell, config) as (settings, listener):
        uvloop.run(run_controller(replace(settings, allocator=own_allocator), listener, key))
