"""The kinds of result that a failed check can put in doubt, in words that the table of checks shows."""

from collections.abc import Sequence

import pandas as pd

from jointpp.model.joint import JointModel

ASSOCIATION = "the correlations between the points and the responses, and their test"
BETWEEN_RESPONSES = "the correlations between the responses"
VARIANCES = "how much subjects differ"
RATE = "the rate of the points, with its effects and forecasts"
MEANS = "the mean response"
EFFECTS = "the intervals for effects on the response"
HAZARDS = "the hazard ratios"
LIMITS = "the limits of forecasts of the response"

# What each check spoils, unless a finding of its own says less.
SPOILS = {
    "gaps": (ASSOCIATION, RATE),
    "last": (ASSOCIATION, MEANS, RATE),
    "follow_up": (MEANS, EFFECTS),
    "rate": (ASSOCIATION, RATE),
    "clustering": (ASSOCIATION, RATE),
    "counts": (ASSOCIATION, RATE),
    "scores": (ASSOCIATION, BETWEEN_RESPONSES, VARIANCES),
    "residuals": (VARIANCES, LIMITS),
    "approximation": (VARIANCES, EFFECTS, HAZARDS),
}
TOO_SMALL = "Nothing. The departure is real, but too small to be worth acting on."


def among_results(spoiled: Sequence[str], model: JointModel) -> list[str]:
    """Return those of these kinds of result that the model has."""
    responses, rate = len(model.responses), model.intensity is not None
    has = dict.fromkeys((MEANS, EFFECTS, LIMITS), responses > 0)
    has |= {ASSOCIATION: rate and responses > 0, BETWEEN_RESPONSES: responses > 1}
    has |= {RATE: rate, HAZARDS: bool(model.terminals)}
    return [kind for kind in spoiled if has.get(kind, True)] or [VARIANCES]


def in_words(spoiled: Sequence[str]) -> str:
    """Return the sentence that tells a reader not to rely on these results."""
    return f"Do not report {'; nor '.join(dict.fromkeys(spoiled))}."


def doubters(checks: pd.DataFrame, result: str) -> list[str]:
    """Return the failed checks, in a table of checks, that put this kind of result in doubt."""
    return [str(name) for name, text in checks.affects.items() if result in text]
