"""Reasons to doubt a fit, and the kinds of result that each touches."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part


class Result(StrEnum):
    """A kind of result. Saved fits hold these values."""

    ASSOCIATION = "association"
    BETWEEN_RESPONSES = "between responses"
    VARIANCES = "variances"
    RATE = "rate"
    MEANS = "means"
    EFFECTS = "effects"
    HAZARDS = "hazards"
    LIMITS = "limits"
    SURVIVAL = "survival"
    FORECASTS = "forecasts"

    @classmethod
    def means_of(cls, part: Part) -> "Result":
        """Return the kind of result that the population mean of a part is."""
        return cls.SURVIVAL if part.ends_follow_up else cls.RATE if isinstance(part, Intensity) else cls.MEANS

    @classmethod
    def effects_on(cls, part: Part) -> "Result":
        """Return the kind of result that the effects on a part are."""
        return cls.HAZARDS if part.ends_follow_up else cls.RATE if isinstance(part, Intensity) else cls.EFFECTS


RESULT_WORDS = {
    Result.ASSOCIATION: "the correlations between the points and the responses, and their test",
    Result.BETWEEN_RESPONSES: "the correlations between the responses",
    Result.VARIANCES: "how much subjects differ",
    Result.RATE: "the rate of the points, with its effects and forecasts",
    Result.MEANS: "the mean response",
    Result.EFFECTS: "the intervals for effects on the response",
    Result.HAZARDS: "the hazard ratios",
    Result.LIMITS: "the limits of forecasts of the response",
    Result.SURVIVAL: "the cohort's survival",
    Result.FORECASTS: "forecasts or simulations of subjects whose histories are short",
}


class Doubt(NamedTuple):
    """One reason not to take a fit at face value: what is wrong, what to do, and the results that it undermines."""

    kind: str
    problem: str
    advice: str
    results: tuple[Result, ...] = ()
    checks: tuple[str, ...] = ()  # the failed checks that it stands for
    part: str | None = None  # if it touches only some results of this one part

    def __str__(self) -> str:
        return " ".join(filter(None, [self.problem, do_not_report(self.results) if self.checks else "", self.advice]))


def among_results(results: Iterable[Result], model: JointModel) -> tuple[Result, ...]:
    """Return those of these kinds of result that the model has, or else the kind that is nearest to them."""
    responses, has_rate = len(model.responses), model.intensity is not None
    has = dict.fromkeys((Result.MEANS, Result.EFFECTS, Result.LIMITS), responses > 0)
    has |= {Result.ASSOCIATION: has_rate and responses > 0, Result.BETWEEN_RESPONSES: responses > 1}
    has |= {Result.RATE: has_rate, Result.HAZARDS: bool(model.terminals), Result.SURVIVAL: bool(model.terminals)}
    has[Result.VARIANCES] = bool(model.score_names)
    results = list(results)
    if Result.ASSOCIATION in results and model.intensity is not None and model.intensity.links:
        results.append(Result.MEANS)  # which are corrected by that association
    kept = tuple(dict.fromkeys(kind for kind in results if has.get(kind, True)))
    return kept or (Result.VARIANCES if responses else Result.RATE,)


def do_not_report(results: Iterable[Result]) -> str:
    """Return the sentence that tells a reader not to rely on these results."""
    return f"Do not report {'; nor '.join(RESULT_WORDS[kind] for kind in results)}."
