"""Checks of the options that Python and the command share. They need no torch, so mistakes are answered at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

from jointpp.errors import InputError, check_choice, check_count, some, suggestion
from jointpp.formula import check_formula

METHODS = ("sandwich", "observed", "outer_product")  # of estimating the covariance of the parameters
SCHEMES = ("subjects", "wild", "parametric")  # of the bootstrap
MEMORIES = ("gap", "last")
LINKS = ("value", "slope", "area", "rate")
SHAPES = ("level", "line")  # components that are not estimated
Count = int | str  # a number of components, or one of the SHAPES
Counts = tuple[Count, Count | dict[str, Count]]  # of the intensity, and of every response or of each


def check_pair(name: str, value: Any, otherwise: str = "", shapes: Sequence[str] = ()) -> Counts:
    """Return a count for the intensity, and one for the responses or a dict of them. `shapes` may stand for counts."""
    if isinstance(value, str | Mapping | set) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be two counts, for the intensity and the response{otherwise}; got {value!r}.")

    def checked(where: str, count: Any) -> Count:
        if isinstance(count, str) and count.isdecimal():  # R's c(0, "line") is all text
            return int(count)
        if shapes and isinstance(count, str):
            check_choice(f"{where}, unless it is a whole number,", count, shapes)
            return count
        return check_count(where, count, 0)

    first, second = value
    if isinstance(second, Mapping) and second:
        return checked(name, first), {str(key): checked(f"{name} for {key!r}", count) for key, count in second.items()}
    return checked(name, first), checked(name, second)


def check_components(value: Any) -> Counts | str | float:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    return check_pair("components", value, ", 'auto', or a share of variance such as 0.9", SHAPES)


def check_smoothing(value: Any) -> list[Any] | None:
    """Return the four smoothing parameters, or None if they are to be chosen. The last two may be dicts by response."""
    if isinstance(value, str) and value in ("auto", "cv"):
        return None
    numbers = list(value) if hasattr(value, "__iter__") else []
    of_responses = [xi for entry in numbers[2:] for xi in (entry.values() if isinstance(entry, dict) else [entry])]
    valid = all(isinstance(xi, Real) and 0 <= float(xi) < math.inf for xi in numbers[:2] + of_responses)
    if len(numbers) != 4 or not valid:
        raise InputError(
            f"smoothing must be 'auto', 'cv' or four non-negative numbers, for mu, phi, nu and psi; got {value!r}."
        )
    return [{name: float(xi[name]) for name in xi} if isinstance(xi, dict) else float(xi) for xi in numbers]


def check_kinds(name: str, value: Any, choices: tuple[str, ...]) -> tuple[str, ...]:
    """Return an option that gives one of the choices or a list of them, in the choices' own order."""
    given = [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    for kind in given:
        check_choice(name, kind, choices)
    return tuple(kind for kind in choices if kind in given)


def check_link(value: Any) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    """Return the kinds of link, for all the responses or in a dict by response."""
    if isinstance(value, Mapping):
        return {str(name): check_kinds(f"link for {name!r}", kinds, LINKS) for name, kinds in value.items()}
    return check_kinds("link", value, LINKS)


def check_names(name: str, value: Any) -> tuple[str, ...]:
    given = [] if value is None else [value] if isinstance(value, str) else value
    if isinstance(given, Mapping) or not hasattr(given, "__iter__") or not all(isinstance(x, str) for x in given):
        raise InputError(f"{name} must be a covariate's name, or a list of them; got {value!r}.")
    return tuple(dict.fromkeys(given))


def check_flag(name: str, value: Any) -> bool:
    """Return an argument that must be true or false."""
    if hasattr(value, "__len__") or value not in (True, False):
        raise InputError(f"{name} must be true or false; got {value!r}.")
    return bool(value)


def check_flag_or_names(name: str, value: Any, noun: str) -> bool | tuple[str, ...]:
    """Return an option that is true or false, or else names some responses or covariates."""
    if not hasattr(value, "__len__"):
        return value is not None and check_flag(f"{name}, unless it names {noun}s,", value)
    if isinstance(value, Mapping) or not all(isinstance(entry, str) for entry in value):
        raise InputError(f"{name} must be true, false, a {noun}'s name or a list of names; got {value!r}.")
    return check_names(name, value) or False


def check_workers(value: Any) -> None:
    if not isinstance(value, str):
        check_count("workers", value, 1)
    elif ":" not in value:
        raise InputError(f"workers must be a count or an address like tcp://host:8786; got {value!r}.")


# The arguments of `fit` that are plain data, and that a model does not itself show. Each has a default and a check.
PLAIN_OPTIONS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "formula": (None, check_formula),
    "independent": (False, partial(check_flag, "independent")),
    "memory": (None, partial(check_kinds, "memory", choices=MEMORIES)),
    "link": ("value", check_link),
    "follows": (False, partial(check_flag_or_names, "follows", noun="response")),
    "flares": (False, partial(check_flag_or_names, "flares", noun="covariate")),
    "truncated": (False, partial(check_flag, "truncated")),
    "effect_curves": (None, partial(check_names, "effect_curves")),
    "starts": (4, partial(check_count, "starts", least=1)),
    "seed": (0, partial(check_count, "seed", least=0)),
}


def plain_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return each of the `PLAIN_OPTIONS` in its checked form, at its default if it is not given."""
    return {name: check(given.get(name, default)) for name, (default, check) in PLAIN_OPTIONS.items()}


def each(option: str, value: Any, names: Sequence[str | None], optional: bool = False) -> list[Any]:
    """Return an option for each response, from one value or a dict. If it is `optional`, None fills the gaps."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    if None in names:
        raise InputError(f"{option} has a dict by response, but the events have one response. Give one value.")
    known = list(map(str, names))
    if unknown := [name for name in value if name not in known]:
        raise InputError(
            f"{option} names {unknown[0]!r}, but the responses are {some(map(repr, known), 10)}."
            + suggestion(str(unknown[0]), known)
        )
    if not optional and (missing := [name for name in known if name not in value]):
        raise InputError(f"{option} has no value for {some(map(repr, missing))}. Give one for every response.")
    return [value.get(name) for name in known]
