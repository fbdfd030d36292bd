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
_SMOOTHING = np.logspace(-9, 3, 25)  # to choose from, relative to the information about the smoothest curved function
_SHIFT = 0.1  # that matters, in standard deviations of the residuals


def later_planned(events: Events) -> np.ndarray:
    """Return which rows are planned, other than a subject's first visit, which may differ for many other reasons."""
    if events.domain.dimension == 2:
        return events.scheduled
    return events.scheduled & (
        events.points > pd.Series(events.points).groupby(events.owner).transform("min").to_numpy()
    )


def planned(data: Completed) -> Departure | None:
    """The statistic is how far the residuals of unplanned visits lie above those of planned ones."""
    return worst([departure for part in data.model.responses for departure in _of_one(data, part)])


def _of_one(data: Completed, part: Part) -> Iterator[Departure]:
    events, observed, labels = data.events, part.observed(data.events), data.events.labels
    is_used = (later_planned(events) | ~events.scheduled)[observed.rows]
    unplanned, owner = ~events.scheduled[observed.rows][is_used], observed.owner[is_used]
    if min(unplanned.sum(), (~unplanned).sum()) < FEW:
        return
    # The fitted mean bends towards the planned visits, and so hides the shift. It is put back, and smoothed afresh.
    slopes, functions = data.slopes(part)[is_used], part.basis.at(observed.points[is_used]).cpu().numpy()
    if not (scale := np.sqrt(np.mean(slopes**2))) > 0:
        return
    mean = part.mean.coefficients.detach().cpu().numpy()
    working, name = slopes / scale + scale * functions[:, : len(mean)] @ mean, part.wording(labels).outcome
    contrast, smoothed = _less_a_curve(functions, part.basis.roughness.cpu().numpy(), 1.0 * unplanned, working)

    size = contrast @ working / (contrast @ unplanned)
    residuals = smoothed - size * contrast

    def p_value_of(total: float, column: np.ndarray, information: float) -> float:
        sums = data.by_unit(np.bincount(owner, column * residuals, len(events)))
        return two_sided(total, max(information, float(np.sum((sums - sums.mean()) ** 2))))

    p_value = p_value_of(contrast @ working, contrast, contrast @ unplanned)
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
                column = contrast * centred / (2 * spread)  # whose effect is a difference between two equal groups
                total, information = column @ residuals, column @ column
                size, p_value = total / information, p_value_of(total, column, information)
                differences.append(Departure(size, _SHIFT, p_value, advice, "", (Remedy("flares", by=covariate.name),)))
    yield from filter(None, [worst(differences, every_advice=False)])


def _less_a_curve(functions: np.ndarray, roughness: np.ndarray, column: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a column and some values of unit variance, as two rows, each less its own penalised curve.

    The smoothing is that with the most evidence when the values are regressed on a curve and on the column.
    """
    design, is_rough = np.column_stack([functions, column]), roughness > 0
    gram, pulls = design.T @ design, design.T @ values
    typical = gram.diagonal()[:-1].mean()
    unit = typical * roughness / roughness[is_rough].min(initial=np.inf)

    def penalised(smoothing: float) -> np.ndarray:
        return gram + np.diag(np.append(smoothing * unit + 1e-9 * typical, 0))

    def deviance(smoothing: float) -> float:
        explained = pulls @ np.linalg.solve(penalised(smoothing), pulls)
        return np.linalg.slogdet(penalised(smoothing))[1] - is_rough.sum() * np.log(smoothing) - explained

    both, best = np.column_stack([column, values]), penalised(min(_SMOOTHING, key=deviance))[:-1, :-1]
    return (both - functions @ np.linalg.solve(best, functions.T @ both)).T
