"""Option groups: a dataclass of typer options that several commands take as one parameter."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command a flag for each field of its dataclass parameters, and pass it them filled in.

    A field is declared like any typer parameter, and may itself be a group.
    """

    @wraps(command)
    def flat(**values: Any) -> None:
        _call(command, values)

    options = list(_options(command))
    flat.__signature__ = Signature(options)  # type: ignore[attr-defined]
    flat.__annotations__ = {option.name: option.annotation for option in options}  # typer reads both
    return flat


def _options(target: Callable[..., Any]) -> Iterator[Parameter]:
    for parameter in signature(target).parameters.values():
        if _is_group(parameter):
            yield from _options(parameter.annotation)
        else:
            yield parameter.replace(kind=Parameter.KEYWORD_ONLY)


def _call(target: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    parameters = signature(target).parameters.items()
    return target(
        **{name: _call(p.annotation, values) if _is_group(p) else values[name] for name, p in parameters}
    )


def _is_group(parameter: Parameter) -> bool:
    return is_dataclass(parameter.annotation)


def as_flags(**values: object) -> list[str]:
    """The command line that gives these options to a child process."""
    flags = []
    for name, value in values.items():
        flag = f"--{name.replace('_', '-')}"
        if is_dataclass(value):
            flags += as_flags(**vars(value))
        elif isinstance(value, bool):
            flags += [flag] * value
        elif value is not None:
            flags += [f"{flag}={each}" for each in (value if isinstance(value, list) else [value])]
    return flags
