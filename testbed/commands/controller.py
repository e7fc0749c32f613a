"""`tpmppo controller`: the access point, alone."""

import logging

from testbed.commands.controller_options import ControllerOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import ScenarioOption, SecretOptions

log = logging.getLogger(__name__)


@with_groups
def controller(
    *, scenario: ScenarioOption = "paper", secret: SecretOptions, options: ControllerOptions
) -> None:
    """Run the controller alone. Nodes join it by heartbeat."""
    import uvloop

    from controller.app import run_controller
    from controller.config.file import Config
    from controller.state.description import CellDescription
    from tpmppo import load_scenario

    def check(config: Config) -> None:
        if config.engines:
            log.warning("Nodes join a controller by themselves, so the config's [[engines]] are not used.")

    config = options.read_config(check)
    cell, key = CellDescription.of_scenario(load_scenario(scenario)), secret.read()
    with options.opened(cell, config) as (settings, listener):
        uvloop.run(run_controller(settings, listener, key))
