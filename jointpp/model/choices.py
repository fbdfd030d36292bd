"""Options that take one value for every response, or a dict by response."""

from collections.abc import Mapping, Sequence
from typing import Any

from jointpp.errors import InputError, some, suggestion


def each(option: str, value: Any, names: Sequence[str | None], optional: bool = False) -> list[Any]:
    """An option for each response, from one value or a dict by response. If it is `optional`, None fills the gaps."""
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
