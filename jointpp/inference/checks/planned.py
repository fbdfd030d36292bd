"""The check that responses at unplanned visits are like those at planned ones, which flares would spoil."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.inference.checks.departure import Completed, Departure, two_sided, worst
from jointpp.inference.checks.remedies import Remedy
from jointpp.model.covariates import covariates_with_effects
from jointpp.model.parts.part import Part

FEW = 20  # values of either kind, below which nothing is compared
_CELLS = 9  # stretches of time or blocks of the plane, within which the comparison is made
_SHIFT = 0.1  # that matters, in standard deviations of the residuals


def later_planned(events: Events) -> np.ndarray:
    """Return which rows are planned, other than a subject's first visit, which may differ for many other reasons."""
    if events.domain.dimension == 2:
        return events.scheduled
    return events.scheduled & (
        events.points > pd.Series(events.points).groupby(events.owner).transform("min").to_numpy()
    )


def planned(data: Completed) -> Departure | None:
    """The statistic is how far the residuals of unplanned visits lie above those of planned ones nearby."""
    return worst([departure for part in data.model.responses for departure in _of_one(data, part)])


def _of_one(data: Completed, part: Part) -> Iterator[Departure]:
    events, observed, labels = data.events, part.observed(data.events), data.events.labels
    is_used = (later_planned(events) | ~events.scheduled)[observed.rows]
    unplanned, owner = ~events.scheduled[observed.rows][is_used], observed.owner[is_used]
    if min(unplanned.sum(), (~unplanned).sum()) < FEW:
        return
    # Only nearby visits are compared, so a mean that misses a trend does not pass for a shift.
    axes = observed.points[is_used].reshape(len(owner), -1).T
    shares = np.linspace(0, 1, round(_CELLS ** (1 / len(axes))) + 1)[1:-1]
    cells = [np.searchsorted(np.quantile(axis[unplanned], shares), axis) for axis in axes]
    contrast = unplanned - pd.Series(unplanned).groupby(cells).transform("mean").to_numpy()
    if not contrast.any():
        return
    residuals, name = data.residuals(part)[is_used], part.wording(labels).outcome

    def slope_and_p_value(column: np.ndarray) -> tuple[float, float]:
        sums, information = data.by_unit(np.bincount(owner, column * residuals, len(events))), column @ column
        variance = max(information, float(np.sum((sums - sums.mean()) ** 2)))
        return sums.sum() / information, two_sided(sums.sum(), variance)

    size, p_value = slope_and_p_value(contrast)
    advice = f"At unplanned {labels.nouns}, {name} is {'higher' if size > 0 else 'lower'} than at planned ones"
    if part.flares:
        advice, remedy = f"{advice}, even with flares. Try a finer basis.", Remedy("finer basis")
    else:
        advice += ", as when something brief or local brings them on. That biases its mean. Fit with flares=True."
        remedy = Remedy("flares")
    yield Departure(size, _SHIFT, p_value, advice, remedies=(remedy,))

    others = set(covariates_with_effects(data.model)) - {column for effect in part.flares for column in effect.columns}
    differences = []
    for covariate in (one for one in data.model.layout.regressors.covariates if one.name in others):
        advice = (
            f"The shift of {name} at unplanned {labels.nouns} depends on {covariate.name}, which biases that "
            f"covariate's effect. Name it in flares, as in flares={covariate.name!r}."
        )
        for values in events.design([covariate])[owner].T:
            centred = values - np.average(values, weights=contrast**2)
            if (spread := np.sqrt(np.average(centred**2, weights=contrast**2))) > 1e-9 * np.abs(values).max():
                size, p_value = slope_and_p_value(contrast * centred / (2 * spread))  # between two equal groups
                differences.append(Departure(size, _SHIFT, p_value, advice, "", (Remedy("flares", by=covariate.name),)))
    yield from filter(None, [worst(differences, every_advice=False)])
