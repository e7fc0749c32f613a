"""Schedulers: rules and learned policies.

Imports within this package are relative, so that it also loads as `tpmppo._policy`.
"""

from .registry import load_scheduler

__all__ = ["load_scheduler"]
