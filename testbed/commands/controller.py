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
    from tpmppo import load_scenario

    with options.opened(load_scenario(scenario), secret.read()) as (settings, listener):
        uvloop.run(run_controller(settings, listener))
