"""The exception tree. Each message names the cause and the fix, and is shown without a traceback."""

from importlib.util import find_spec


class TpmppoError(Exception):
    """Something that the user can put right, such as a bad file or a scheduler that breaks its contract.

    It is the base class of all the errors that tpmppo raises. Its message names the cause and the fix.

    Example:
        >>> import tpmppo
        >>> try:
        ...     tpmppo.load_scenario("paper").resized(nodes=0)
        ... except tpmppo.TpmppoError as error:
        ...     print(error)
        A cell has 1 to 1,000 nodes, not 0.
    """


class InputError(TpmppoError):
    """A bad file, flag or value."""


class SchedulerError(TpmppoError):
    """A scheduler broke its contract."""


def require_extra(extra: str, *modules: str) -> None:
    """Fail early, naming the extra, when an optional dependency is missing."""
    if missing := [module for module in modules if find_spec(module) is None]:
        raise TpmppoError(
            f"This needs {' and '.join(missing)}, from the '{extra}' extra. "
            f"In the tpmppo checkout, run: pip install -e '.[{extra}]'"
        )
