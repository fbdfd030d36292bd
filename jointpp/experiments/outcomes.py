"""Yes/no, count and censored responses, and covariates that are curves or vary, on independently simulated data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jointpp.data.events import Events
from jointpp.errors import check_choice
from jointpp.experiments.clinic import Clinic
from jointpp.experiments.study import Fitter, Study, against, in_unit_time
from jointpp.model.families.discrete import Bernoulli, NegativeBinomial, Poisson

# For each kind of response: its family, the predictor's mean at t = 1/2, and the sd of a subject's level.
KINDS: dict[str, tuple[Any, float, float]] = {
    "bernoulli": (Bernoulli, -0.5, 2.7),
    "poisson": (Poisson, 0.0, 0.8),
    "negative_binomial": (NegativeBinomial, 1.0, 0.8),
    "censored": (lambda: None, 0.0, 1.0),
}
DOSE_ON_RATE, DOSE_ON_RESPONSE, DOSE_ON_HAZARD = 0.3, -0.5, 0.4
_VISITS, _BELOW = 6, 0.35
_GRID = np.linspace(0.025, 0.975, 20)


def families(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Errors of the mean and of the score's sd, as shares of that sd, at six visits a subject."""
    return {"families": study.averaged(_recovered, replicates, **levels)}


def curves(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Coverage of effect curves' bands, and how often the test of a constant effect rejects."""
    return {"effect_curves": study.averaged(_treated, replicates, **levels)}


def varying(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """The effects of a dose that is set anew at each visit."""
    return {"varying": study.averaged(_dosed, replicates, **levels)}


def reported(kind: str, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Responses around a predictor. The lowest 35% of censored ones are text, such as "<0.5"."""
    if kind == "bernoulli":
        return (rng.random(len(predictor)) < special.expit(predictor)).astype(float)
    if kind == "censored":
        values = predictor + rng.normal(0, 0.5, len(predictor))
        limit = np.quantile(values, _BELOW)
        return np.where(values < limit, f"<{limit}", values.astype(object))
    frailty = rng.gamma(2, 0.5, len(predictor)) if kind == "negative_binomial" else 1
    return rng.poisson(np.exp(predictor) * frailty).astype(float)


def family_sample(kind: str, subjects: int, rng: np.random.Generator) -> Events:
    check_choice("experiment.family", kind, KINDS)
    (_, middle, sd), owner = KINDS[kind], np.arange(subjects).repeat(_VISITS)
    times = rng.random(len(owner))
    values = reported(kind, middle + times - 0.5 + rng.normal(0, sd, subjects)[owner], rng)
    table = pd.DataFrame({"id": owner, "t": times, "y": values})
    return in_unit_time(table)


def trial_sample(curved: bool, share: float, subjects: int, rng: np.random.Generator) -> tuple[Events, pd.DataFrame]:
    """The clinic with this share treated, and the true effects on a grid. Treatment thins the visits."""
    events, treated = Clinic().sample(subjects, rng), np.arange(subjects) < share * subjects

    def effects(times: np.ndarray) -> pd.DataFrame:
        shapes = [-0.8 * times**2, -np.sin(0.75 * np.pi * times)] if curved else [0 * times - 0.3, 0 * times - 0.5]
        return pd.DataFrame(dict(zip(["mu:arm", "nu:arm"], shapes, strict=True)))

    on_rate, on_response = effects(events.points).to_numpy().T * treated[events.owner]
    arms = pd.DataFrame({"arm": treated * 1.0}, events.subjects)
    events = replace(events, responses=events.responses + on_response, covariates=arms)
    return events.with_rows(events.scheduled | (rng.random(len(on_rate)) < np.exp(on_rate))), effects(_GRID)


def dosed_sample(subjects: int, rng: np.random.Generator) -> Events:
    """Draw visits that each set a dose, which shifts the response, and the rate and hazard until the next."""
    rate, level = rng.multivariate_normal([0, 0], [[0.16, 0.2], [0.2, 1]], subjects).T
    who, now, rows = np.arange(subjects), np.zeros(subjects), []
    end, died = np.ones(subjects), np.zeros(subjects, dtype=bool)
    while len(who):
        dose = rng.normal(size=len(who))
        value = level[who] + DOSE_ON_RESPONSE * dose
        rows.append(np.column_stack([who, now[who], dose, value + rng.normal(0, 0.5, len(who))]))
        log_waits = [-2 - rate[who] - DOSE_ON_RATE * dose, 0.7 - 0.5 * value - DOSE_ON_HAZARD * dose]
        visit, death = rng.exponential(np.exp(log_waits))
        now[who] += np.minimum(visit, death)
        dying = who[(death < visit) & (now[who] < 1)]
        end[dying], died[dying] = now[dying], True
        who = who[(visit < death) & (now[who] < 1)]
    table = pd.DataFrame(np.concatenate(rows), columns=["id", "t", "dose", "y"]).astype({"id": int})
    people = pd.DataFrame({"id": range(subjects), "end": end, "died": died})
    return in_unit_time(table, subjects=people, end="end", terminal="died", scheduled="first", varying="dose")


def _recovered(fitter: Fitter, rng: np.random.Generator, family: str, subjects: int) -> dict[str, float]:
    events = family_sample(family, subjects, rng)
    make, middle, sd = KINDS[family]
    fit = fitter(events, components=(0, 1), family=make())
    checks, interval = fit.checks(), fit.intervals().loc["score_sd", "v1"]
    return {
        "mean: error": np.mean(fit.curves(_GRID).nu - (middle + _GRID - 0.5)) / sd,
        **against("sd", interval[["estimate", "lower", "upper"]] / sd, 1),
        "error of the approximation": checks.statistic["approximation"],
        "a check of the response fails": not checks.passed[["scores", "residuals", "approximation"]].all(),
    }


def _treated(fitter: Fitter, rng: np.random.Generator, curved: bool, share: float, subjects: int) -> dict[str, float]:
    events, truth = trial_sample(curved, share, subjects, rng)
    fit, row = fitter(events, components=(1, 2), effect_curves="arm"), {}
    bands = fit.bands(_GRID).reset_index()
    for name, p_value in fit.constancy_tests().p_value.items():
        row[f"{name}: covered"] = truth[name].between(bands[f"{name}_lower"], bands[f"{name}_upper"]).mean()
        row[f"{name}: test rejects"] = p_value < 0.05
    return row


def _dosed(fitter: Fitter, rng: np.random.Generator, subjects: int) -> dict[str, float]:
    effects, row = fitter(dosed_sample(subjects, rng), components=(1, 1)).effects, dict[str, float]()
    for part, truth in (("intensity", DOSE_ON_RATE), ("response", DOSE_ON_RESPONSE), ("terminal", DOSE_ON_HAZARD)):
        row |= against(part, effects.loc[part, "dose"], truth)
    return row
