"""Checks of the options that Python and the command share. They need no torch, so mistakes are answered at once."""

import math
from numbers import Real
from typing import Any

from jointpp.errors import InputError, check_count

SCHEMES = ("subjects", "wild", "parametric")  # of the bootstrap


def check_pair(name: str, value: Any, otherwise: str = "") -> tuple[int, int]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be two counts, for the intensity and the response{otherwise}; got {value!r}.")
    first, second = value
    return check_count(name, first, 0), (
        {k: check_count(name, v, 0) for k, v in second.items()}
        if isinstance(second, dict)
        else check_count(name, second, 0)
    )


def check_components(value: Any) -> tuple[int, int] | str | float:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    return check_pair("components", value, ", 'auto', or a share of variance such as 0.9")


def check_smoothing(value: Any) -> list[Any] | None:
    """The four numbers, or None if they are to be chosen. The last two may be dicts by response."""
    if isinstance(value, str) and value in ("auto", "cv"):
        return None
    numbers = list(value) if hasattr(value, "__iter__") else []
    each = [
        xi for at, own in enumerate(numbers) for xi in (own.values() if at > 1 and isinstance(own, dict) else [own])
    ]
    if len(numbers) != 4 or not all(isinstance(xi, Real) and 0 <= float(xi) < math.inf for xi in each):
        raise InputError(
            f"smoothing must be 'auto', 'cv' or four non-negative numbers, for mu, phi, nu and psi; got {value!r}."
        )
    return [{name: float(xi) for name, xi in own.items()} if isinstance(own, dict) else float(own) for own in numbers]
