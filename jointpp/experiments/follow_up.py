"""Several responses, memory, the checks and death, on the simulated clinic."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit
from jointpp.errors import check_choice
from jointpp.experiments import clinic
from jointpp.experiments.clinic import Clinic
from jointpp.experiments.study import Fitter, Study, against, averages, curve_at

# For each scenario: the clinic, the memory that it needs, and the check that a fit without that should fail.
_MEMORY = {
    "poisson": (Clinic(), None, None),
    "rhythm": (Clinic("rhythm"), "gap", "gaps"),
    "bursts": (Clinic("bursts"), "gap", "gaps"),
    "recall": (Clinic(correlation=0, recall=True), "last", "last"),
    "rhythm_unrelated": (Clinic("rhythm", 0), "gap", "gaps"),
    "bursts_unrelated": (Clinic("bursts", 0), "gap", "gaps"),
}
_LATE, _HISTORY, _HORIZON, _NEW_SUBJECTS = 0.9, 0.4, 0.9, 100


def responses(study: Study, replicates: int, subjects: int) -> dict[str, pd.DataFrame]:
    """The correlations of two responses with the rate and each other, when one is missing at 40% of visits."""
    return {"responses": study.averaged(_two_responses, replicates, subjects=subjects)}


def memory(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Estimates with the right term, and what a Poisson fit and its checks make of the same data."""
    return {"memory": study.averaged(_remembering, replicates, **levels)}


def death(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """The late mean and the links, and the calibration of forecasts for new subjects in fifths of predicted risk."""
    rows = study.run(_dying, replicates, **levels)
    fifths = {}
    for scenario, runs in rows.groupby(list(levels)):
        predicted, observed = (runs.filter(regex=f"^{name}: ").to_numpy().ravel() for name in ("predicted", "observed"))
        new = pd.DataFrame({"predicted": predicted, "observed": observed}).dropna()
        groups = new.groupby(pd.qcut(new.predicted, 5, labels=False).rename("fifth") + 1)
        fifths[scenario] = groups.mean().assign(subjects=groups.size())
    table = averages(rows.drop(columns=rows.filter(regex="^(predicted|observed): ")), list(levels))
    return {"death": table, "calibration": pd.concat(fifths, names=list(levels))}


def _rate_and_level(fit: Fit, place: Clinic) -> dict[str, float]:
    table, level = fit.intervals(), fit.model.responses[0].score_names[0]
    sd = against("sd of the log rate", table.loc["score_sd", "u1"], clinic.RATE_SD)
    return sd | against("correlation", table.loc["cross_correlation", f"u1, {level}"], place.correlation)


def _two_responses(fitter: Fitter, rng: np.random.Generator, subjects: int) -> dict[str, float]:
    place = Clinic(second=True)
    fit = fitter(place.sample(subjects, rng), components=(1, {"y": 2, "z": 1}))
    table, row = fit.intervals(), {"any check fails": float(not fit.checks().passed.all())}
    for quantity, term, truth in [
        ("cross_correlation", "u1, v1[y]", place.correlation),
        ("cross_correlation", "u1, v2[y]", 0),
        ("cross_correlation", "u1, v1[z]", clinic.SECOND_WITH_RATE),
        ("response_correlation", "v1[y], v1[z]", clinic.SECOND_WITH_LEVEL),
        ("response_correlation", "v2[y], v1[z]", 0),
    ]:
        row |= against(term, table.loc[quantity, term], truth)
    return row


def _remembering(fitter: Fitter, rng: np.random.Generator, scenario: str, subjects: int) -> dict[str, float]:
    check_choice("experiment.scenario", scenario, _MEMORY)
    place, term, check = _MEMORY[scenario]
    events = place.sample(subjects, rng)
    fit = fitter(events, components=(1, 2), memory=term)
    row = _rate_and_level(fit, place) | {"any check fails": not fit.checks().passed.all()}
    if not place.correlation:
        row["test rejects"] = fit.independence_test().p_value < 0.05
    if place.recall:
        row |= against("last reading", fit.effects.loc["intensity", "last[y]"], clinic.RECALL)
    if check and not scenario.endswith("_unrelated"):
        plain = fitter(events, components=(1, 2))
        measures = _rate_and_level(plain, place)
        row |= {f"as Poisson, {name}": value for name, value in measures.items() if "error" in name}
        row["as Poisson, its check fails"] = not plain.checks().passed[check]
    return row


def _dying(fitter: Fitter, rng: np.random.Generator, everything: bool, subjects: int) -> dict[str, float]:
    """Fit one clinic with deaths. `everything` adds a rhythm, recall after a high reading and a second response."""
    place = Clinic("rhythm", recall=True, death=True, second=True) if everything else Clinic(death=True)
    events, options = place.sample(subjects, rng), {"components": (1, {"y": 2, "z": 1} if everything else 2)}
    fit = fitter(events, memory=["gap", "last"] if everything else None, link=["value", "slope"], **options)
    row = _late_mean(fit) | {"any check fails": not fit.checks().passed.all()}
    for name, truth in (("value[y]", clinic.VALUE_LINK), ("slope[y]", clinic.SLOPE_LINK)):
        row |= against(name, fit.effects.loc["terminal", name], truth)
    if not everything:
        plain = fitter(replace(events, terminal=None), **options)
        row |= {f"ignoring death, {name}": value for name, value in _late_mean(plain).items()}
        row["ignoring death, its check fails"] = not plain.checks().passed["follow_up"]

    new = place.sample(_NEW_SUBJECTS, rng)
    alive = new.select(new.subjects[new.spans()[:, 1] > _HISTORY])
    predicted, observed = fit.survival(alive, [_HORIZON], _HISTORY).survival, alive.spans()[:, 1] > _HORIZON
    for name, values in (("predicted", predicted), ("observed", observed)):
        row |= {f"{name}: {at}": value for at, value in enumerate(values)}
    return row


def _late_mean(fit: Fit) -> dict[str, float]:
    return against(f"mean at {_LATE}", curve_at(fit, fit.model.responses[0].names.mean, _LATE), 2 * _LATE)
