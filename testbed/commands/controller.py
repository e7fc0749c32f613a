"""`tpmppo controller`: the access point, alone."""

from testbed.commands.controller_options import ControllerOptions
from testbed.commands.groups import with_groups
from testbed.commands.options import ScenarioOption, SecretOptions


@with_groups
def controller(
    *, scenario: ScenarioOption = "paper", secret: SecretOptions, options: ControllerOptions
) -> None:
    """Run the controller alone. Nodes join it by heartbeat."""
    import uvloop

    from controller.app import run_controller
    from controller.state.description import CellDescription
    from tpmppo import load_scenario

    cell, key = CellDescription.of_scenario(load_scenario(scenario)), secret.read()
    with options.opened(cell) as (settings, listener):
        uvloop.run(run_controller(settings, listener, key))
