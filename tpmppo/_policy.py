"""A second name for the `policy` package, which a user's own policy.py cannot shadow.

A module with a `__path__` is a package, so `tpmppo._policy.registry` is policy/registry.py. This works
because the modules in policy/ import each other relatively.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "policy")]
