"""Arguments of `fit` as the Python that a user would write."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from jointpp.model.basis import Basis
from jointpp.model.families.family import Normal
from jointpp.model.latent import Gaussian
from jointpp.options import plain_options

_STARTING_VALUES = ("shape", "dispersion", "scale", "grades")  # arguments of families that a fit does not use


def fit_call(arguments: Mapping[str, Any]) -> str:
    """Return the call of `fit` with these arguments, less those that are at their defaults."""
    defaults: dict[str, Any] = plain_options({}) | {"smoothing": "auto", "parts": [], "family": None}
    given = {
        name: value
        for name, value in (dict(arguments) | plain_options(arguments)).items()
        if not isinstance(value, Normal | Gaussian) and value != defaults.get(name)
    }
    return f"jp.fit(events, {arguments_as_code({'components': given.pop('components')} | given)})"


def arguments_as_code(arguments: Mapping[str, Any]) -> str:
    """Return keyword arguments as text, such as "memory=['gap'], latent=jp.StudentT()"."""
    return ", ".join(f"{name}={_code(value)}" for name, value in arguments.items())


def _code(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_code(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        items = ", ".join(map(_code, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    if not isinstance(value, nn.Module):
        return repr(value.item() if isinstance(value, np.generic) else value)
    cls, arguments = type(value), value.constructor_arguments() if isinstance(value, Basis) else _kept_arguments(value)
    words = filter(None, ["events.domain" if isinstance(value, Basis) else "", arguments_as_code(arguments)])
    return f"{'jp.' if cls.__module__.startswith('jointpp.') else ''}{cls.__name__}({', '.join(words)})"


def _kept_arguments(module: nn.Module) -> dict[str, Any]:
    built_in = type(module).__module__.startswith("jointpp.")
    parameters = inspect.signature(type(module)).parameters.values()
    return {
        argument.name: getattr(module, argument.name)
        for argument in parameters
        if hasattr(module, argument.name)
        and not (built_in and (argument.name in _STARTING_VALUES or getattr(module, argument.name) is None))
    }
