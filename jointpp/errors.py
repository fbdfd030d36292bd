"""What jointpp raises and warns, and the checks that many arguments share."""

import inspect
import re
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

_NOT_THE_USER = ("jointpp", "contextlib", "functools", "torch")  # the package, and those whose decorators it uses

_PLURALS = (  # the first ending that fits is replaced
    (r"(fish|sheep|deer|moose|elk|bison|salmon|trout|cod|swine|cattle|offspring|species|series|craft)$", r"\1"),
    (r"person$", "people"),
    (r"child$", "children"),
    (r"(?<!hu)(?<!Ger)man$", "men"),
    (r"\b([ml])ouse$", r"\1ice"),
    (r"\b(t|g|f)oo(th|se|t)$", r"\1ee\2"),
    (r"(cal|hal|wol|shel|lea)f$", r"\1ves"),
    (r"(wi|li|kni)fe$", r"\1ves"),
    (r"(larv|pup|alg)a$", r"\1ae"),
    (r"(foc|loc|nucle|stimul|fung)us$", r"\1i"),
    (r"(strat|bacteri|ser)um$", r"\1a"),
    (r"(potato|tomato|mosquito|volcano|tornado|echo)$", r"\1es"),
    (r"(epoch|stomach|monarch)$", r"\1s"),
    (r"sis$", "ses"),
    (r"(?<=[^aeiou])y$", "ies"),
    (r"(s|x|z|ch|sh)$", r"\1es"),
    (r"$", "s"),
)


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message says why, and what to do."""


class ConvergenceWarning(UserWarning):
    """A fit, or some of the refits of a bootstrap or cross-validation, did not reach a maximum."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    listed = list(items)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(map(str, listed[:most])) + rest


def counted(count: int, noun: str) -> str:
    """A number with its noun, which is plural unless the number is one."""
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    """The English plural of a noun, or of a phrase such as "episode of care"."""
    head, *rest = re.split(r"(?= (?:of|to|in|at|for|with|from) )", noun, maxsplit=1)
    ending, replacement = next(rule for rule in _PLURALS if re.search(rule[0], head))
    return re.sub(ending, replacement, head, count=1) + "".join(rest)


def suggestion(word: str, known: Sequence[str]) -> str:
    """A sentence offering the known word nearest to a mistyped one, if any is near."""
    folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        raise InputError(f"{name} must be one of {', '.join(known)}; got {value!r}.{suggestion(str(value), known)}")


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole number as an int. It may come as a float, as R's numbers do."""
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def check_between(name: str, value: Any, low: float, high: float) -> float:
    """Return an argument that must be a number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low:g}" + (f" and below {high:g}" if high < float("inf") else "")
        raise InputError(f"{name} must be a number {limits}; got {value!r}.")
    return float(value)
