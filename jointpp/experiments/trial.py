"""A trial with deaths, and a cohort with late entry, simulated by code that shares nothing with the model.

A patient's underlying response is level + slope · t, with correlated normal levels and slopes, and treatment adds to
the slope. The log hazard is a constant plus the current value, less a direct effect of treatment.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.experiments.study import Fitter, Study, against, in_unit_time

LINK, DIRECT_EFFECT, EFFECT_ON_SLOPE = 1.0, -0.3, -0.8
_MEAN_SLOPE, _LOG_HAZARD, _NOISE, _VISITS = 1.0, -1.2, 0.5, 8
_WHEN, _MANY = 0.8, 2_000_000  # the time of the comparisons, and the patients that give their true values


def trial(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure the contrasts, the survivors' means and survival itself, late in a trial with deaths."""
    return {"trial": study.averaged(_trial, replicates, **levels)}


def late_entry(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure the mean and the link when only survivors enter, with and without `truncated`."""
    return {"late_entry": study.averaged(_late_entry, replicates, **levels)}


def patients(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return each patient's arm, line and time of death."""
    arm, level = np.arange(count) % 2, rng.standard_normal(count)
    slope = _MEAN_SLOPE + EFFECT_ON_SLOPE * arm + 0.3 * level + 0.8 * rng.standard_normal(count)
    reach = LINK * slope * rng.exponential(size=count) / np.exp(_LOG_HAZARD + DIRECT_EFFECT * arm + LINK * level)
    death = np.where(reach > -1, np.log1p(reach.clip(min=-1 + 1e-15)) / (LINK * slope), np.inf)
    return pd.DataFrame({"id": range(count), "arm": arm, "level": level, "slope": slope, "death": death})


def trial_sample(count: int, rng: np.random.Generator, latest_entry: float = 0.0) -> Events:
    """Return the planned visits of those among this many patients who survive to a random time of entry."""
    people = patients(count, rng).assign(entry=rng.uniform(0, latest_entry, count)).query("death > entry")
    people = people.assign(end=people.death.clip(upper=1), died=people.death < 1)
    visits = people.loc[people.index.repeat(_VISITS)]
    visits = visits.assign(t=visits.entry + visits.groupby("id").cumcount() / _VISITS).query("t < end")
    visits = visits.assign(y=rng.normal(visits.level + visits.slope * visits.t, _NOISE))
    return in_unit_time(visits, covariates="arm", scheduled="all", start="entry", end="end", terminal="died")


@cache
def true_values() -> pd.DataFrame:
    """Return each arm's mean, its survivors' mean and its survival at the time of the comparisons."""
    people = patients(_MANY, np.random.default_rng(0))
    value, alive = people.level + people.slope * _WHEN, people.death > _WHEN
    table = pd.DataFrame({"mean": value, "survivors' mean": value.where(alive), "survival": alive})
    return table.groupby(people.arm).mean()


def _trial(fitter: Fitter, rng: np.random.Generator, curves: bool, subjects: int) -> dict[str, float]:
    formula = {"response": "s(t, by=arm)" if curves else "arm * t"}
    events, row = trial_sample(subjects, rng), dict[str, float]()
    fit = fitter(events, components=(0, 2 if curves else "line"), formula=formula)
    questions: dict[str, Any] = {"mean": {}, "survivors' mean": {"survivors": True}, "survival": {"of": "terminal"}}
    for name, options in questions.items():
        truth = true_values()[name]
        row |= against(f"{name} of controls", fit.means([_WHEN], "arm", **options).iloc[0], truth[0])
        row |= against(f"contrast in {name}", fit.contrasts("arm", [_WHEN], **options).iloc[0], truth[1] - truth[0])
    deaths = events.spans()[fit.model.ended(events), 1]
    total = DIRECT_EFFECT + LINK * EFFECT_ON_SLOPE * deaths.mean()
    return row | against("total effect", fit.total_effects.iloc[0], total)


def _late_entry(fitter: Fitter, rng: np.random.Generator, subjects: int) -> dict[str, float]:
    events, row = trial_sample(subjects, rng, latest_entry=0.8), dict[str, float]()
    for name, truncated in (("ignored", False), ("truncated", True)):
        fit = fitter(events, components=(0, "line"), formula={"response": "arm * t"}, truncated=truncated)
        row |= against(f"{name}, mean of controls", fit.means([_WHEN], "arm").iloc[0], _MEAN_SLOPE * _WHEN)
        row |= against(f"{name}, link", fit.effects.loc["terminal", "value[y]"], LINK)
        row[f"{name}, warns"] = any("truncated" in text for text in fit.warnings)
        row[f"{name}, a check fails"] = not fit.checks().passed.all()
    return row
