"""Arguments of `fit` as the Python that a user would write."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from jointpp.model.basis import Basis
from jointpp.model.families.family import Normal
from jointpp.model.latent import Gaussian

_DEFAULTS = {"smoothing": "auto", "link": ["value"], "starts": 4}
_STARTING_VALUES = ("shape", "dispersion", "scale", "grades")  # arguments of families that a fit does not use


def fit_call(arguments: Mapping[str, Any]) -> str:
    """Return the call of `fit` with these arguments, less those that are at their defaults."""

    def is_default(name: str, value: Any) -> bool:
        plain = list(value) if isinstance(value, tuple) else value
        usual = isinstance(value, Normal | Gaussian) or (name in _DEFAULTS and plain == _DEFAULTS[name])
        return usual or (name not in (*_DEFAULTS, "formula") and not value) or value is None

    given = {name: value for name, value in arguments.items() if not is_default(name, value)}
    return f"jp.fit(events, {arguments_as_code({'components': given.pop('components')} | given)})"


def arguments_as_code(arguments: Mapping[str, Any]) -> str:
    """Return keyword arguments as text, such as "memory=['gap'], latent=jp.StudentT()"."""
    return ", ".join(f"{name}={_code(value)}" for name, value in arguments.items())


def _code(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_code(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        items = ", ".join(map(_code, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    if not isinstance(value, nn.Module):
        return repr(value.item() if isinstance(value, np.generic) else value)
    cls, arguments = type(value), value.constructor_arguments() if isinstance(value, Basis) else _kept_arguments(value)
    words = ["events.domain"] * isinstance(value, Basis) + [arguments_as_code(arguments)] * bool(arguments)
    return f"{'jp.' * cls.__module__.startswith('jointpp.')}{cls.__name__}({', '.join(words)})"


def _kept_arguments(module: nn.Module) -> dict[str, Any]:
    built_in = type(module).__module__.startswith("jointpp.")
    parameters = inspect.signature(type(module)).parameters.values()
    return {
        own.name: getattr(module, own.name)
        for own in parameters
        if hasattr(module, own.name)
        and not (built_in and (own.name in _STARTING_VALUES or getattr(module, own.name) is None))
    }
