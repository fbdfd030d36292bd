"""A trial that treats whole centres, and events that are only found at visits. Neither is simulated by the model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

from jointpp.experiments.study import Fitter, Study, against, in_unit_time

_EFFECT, _CENTRE_SD, _PATIENT_SD, _NOISE, _PATIENTS = 0.5, 0.6, 1.0, 0.5, 10  # patients at each centre
_LINK, _VISITS = 0.7, np.linspace(0, 1, 5)


def centres(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure a treatment's error under a random intercept for each centre, with and without `cluster`."""
    return {"centres": study.averaged(_centres, replicates, **levels)}


def grouped(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure survival at each visit, and the link, when an event is only found at the next visit."""
    return {"grouped": study.averaged(_grouped, replicates, **levels)}


def _centres(fitter: Fitter, rng: np.random.Generator, centres: int) -> dict[str, float]:
    """The design is balanced, so the estimate is a difference of the centres' means, and its true sd has a formula."""
    patient = np.arange(centres * _PATIENTS).repeat(len(_VISITS))
    visits = pd.DataFrame({"id": patient, "t": np.resize(_VISITS, len(patient)), "centre": patient // _PATIENTS})
    levels = rng.normal(0, _CENTRE_SD, centres)[visits.centre] + rng.normal(0, _PATIENT_SD, len(patient))[patient]
    visits = visits.assign(arm=visits.centre % 2)
    visits["y"] = rng.normal(visits.t + _EFFECT * visits.arm + levels, _NOISE)
    of_a_centre = _CENTRE_SD**2 + (_PATIENT_SD**2 + _NOISE**2 / len(_VISITS)) / _PATIENTS
    true_sd, row = (of_a_centre / (centres // 2) + of_a_centre / (centres - centres // 2)) ** 0.5, dict[str, float]()
    for name, cluster in (("intercepts", None), ("intercepts and clusters", "centre")):
        events = in_unit_time(visits, covariates=["arm", "centre"], scheduled="all", cluster=cluster)
        effect = fitter(events, components=(0, "level"), formula="t + arm + (1 | centre)").contrasts("arm").iloc[0]
        row |= against(name, effect, _EFFECT) | {f"{name}: standard error over true sd": effect.se / true_sd}
    return row


def _grouped(fitter: Fitter, rng: np.random.Generator, subjects: int) -> dict[str, float]:
    """The cumulative hazard is t² exp(link · level), and nothing is measured at the visit that finds the event."""
    level = rng.standard_normal(subjects)
    when = np.sqrt(rng.exponential(size=subjects) / np.exp(_LINK * level))
    people = pd.DataFrame({"id": range(subjects), "when": when, "event": when < 1})
    people["end"] = _VISITS[np.searchsorted(_VISITS, when.clip(max=1))]
    visits = people.merge(pd.DataFrame({"t": _VISITS}), how="cross").query("t < when")
    visits = visits.assign(y=rng.normal(level[visits.id], _NOISE))
    events = in_unit_time(visits, scheduled="all", end="end", terminal="event", last_seen="t")
    fit, (nodes, weights) = fitter(events, components=(0, "level")), roots_hermitenorm(30)
    row = against("link", fit.effects.loc["terminal", "value[y]"], _LINK)
    for time, (_, found) in zip(_VISITS[1:], fit.means(_VISITS[1:], of="terminal").iterrows(), strict=True):
        truth = np.average(np.exp(-(time**2) * np.exp(_LINK * nodes)), weights=weights)
        row |= against(f"survival to {time:g}", found, truth)
    return row
