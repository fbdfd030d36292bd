"""Keyword arguments for the two functions that read events."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from jointpp.errors import InputError, suggestion

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _Required:
    def __repr__(self) -> str:
        return "<required>"


REQUIRED: Any = _Required()  # the default of an argument that must be given, and for which None has a meaning


def suggests_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a function answer a misspelt keyword with an InputError that suggests the nearest real one."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        if unknown := [name for name in keywords if name not in known]:
            raise InputError(f"There is no option {unknown[0]!r} for reading events.{suggestion(unknown[0], known)}")
        return function(*positional, **keywords)

    return checked
