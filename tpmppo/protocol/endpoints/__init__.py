"""The inference endpoints under `/v1/`, with one adapter each.

To add an endpoint, add a file here with a subclass of `InferenceRequest`. The routes find it by themselves.
"""

from importlib import import_module
from pkgutil import iter_modules

from tpmppo.protocol.endpoints.base import ENDPOINTS, InferenceRequest

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

__all__ = ["ENDPOINTS", "InferenceRequest"]
