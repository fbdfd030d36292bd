"""Warning of the doubts that undermine an answer, when a user asks for it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jointpp.errors import warn
from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.questions.solution import Solution

_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Ask without those warnings, as the summary and the report do, since they mark the doubts themselves."""
    before = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(before)


def warn_of_doubts(solution: Solution, results: Collection[Result], parts: Collection[Part] = ()) -> None:
    """Warn of each doubt that undermines these kinds of result of these parts."""
    for doubt in () if _is_quiet.get() else solution.doubts_about(results, parts):
        warn(f"This answer is in doubt. {doubt.problem} {doubt.advice}")
