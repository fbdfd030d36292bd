"""Visits that a flare brings on, simulated on a fine grid by code that shares nothing with the model.

A subject's response is a trend, a level, a flare and noise. The log rate of unplanned visits gains 0.4 times the level
and 0.8 times the flare. The flare is an Ornstein-Uhlenbeck process, so at an unplanned visit it averages 0.8 times its
variance, which is 0.288.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from jointpp.experiments.study import Fitter, Study, against, in_unit_time

_FLARE_SD, _ON_FLARE, _ON_LEVEL, _NOISE, _RATE = 0.6, 0.8, 0.4, 0.3, 8.0
_STEPS, _PLANNED = 2000, (0.0, 0.5, 1.0)
_SKEW = 0.5  # the sd of the logarithm of a skewed flare, before it is centred and scaled
_HIGHEST = 4.0  # standard deviations, beyond which a flare raises the rate no further
# The time scale as a share of the follow-up, whether the flares are skewed, and how far they raise the rate.
SCENARIOS = {
    "none": (0.005, False, 0.0),
    "brief": (0.005, False, _ON_FLARE),
    "skewed": (0.005, True, _ON_FLARE),
    "arms": (0.005, False, _ON_FLARE),  # in which only the flares of arm 1 bring visits on
    "missed": (0.005, False, _ON_FLARE),  # in which a flare above its sd keeps a subject from a planned visit
    "long": (0.05, False, _ON_FLARE),
    "very long": (0.25, False, _ON_FLARE),
}


def flares(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure the mean with and without `flares`, and the check. The scenario "arms" measures a contrast instead."""
    return {"flares": study.averaged(_replicate, replicates, **levels)}


def flare_visits(
    subjects: int, rng: np.random.Generator, scenario: str = "brief", planned: tuple[float, ...] = _PLANNED
) -> pd.DataFrame:
    """Return the visits, whose mean on an ordinary day is t."""
    scale, is_skewed, strength = SCENARIOS[scenario]
    arm, level, kept = np.arange(subjects) % 2, rng.standard_normal(subjects), np.exp(-1 / (scale * _STEPS))
    shocks = rng.standard_normal((subjects, _STEPS))
    shocks[:, 1:] *= np.sqrt(1 - kept**2)
    flare = lfilter([1], [1, -kept], shocks)
    if is_skewed:
        flare = (np.exp(_SKEW * flare - _SKEW**2 / 2) - 1) / np.sqrt(np.expm1(_SKEW**2))
    strengths = strength * (arm if scenario == "arms" else np.ones(subjects))
    log_rate = _ON_LEVEL * level[:, None] + strengths[:, None] * _FLARE_SD * flare.clip(max=_HIGHEST)
    who, step = np.nonzero(rng.random(flare.shape) < _RATE * np.exp(log_rate) / _STEPS)
    unplanned = pd.DataFrame({"id": who, "t": (step + rng.random(len(step))) / _STEPS, "planned": False})
    plan = pd.DataFrame(
        {"id": np.arange(subjects).repeat(len(planned)), "t": np.tile(planned, subjects), "planned": True}
    )
    visits = pd.concat([unplanned, plan], ignore_index=True)
    now = flare[visits.id, (visits.t * _STEPS).astype(int).clip(upper=_STEPS - 1)]
    visits = visits.assign(arm=arm[visits.id], level=level[visits.id])
    visits = visits.assign(y=rng.normal(visits.t + visits.level + _FLARE_SD * now, _NOISE))
    return visits[~visits.planned | (now < 1)] if scenario == "missed" else visits


def _replicate(
    fitter: Fitter, rng: np.random.Generator, scenario: str, curves: bool, subjects: int
) -> dict[str, float]:
    """The bias is the error less the part of it that these subjects' own levels explain, which averages zero."""
    visits, by_arm, row = flare_visits(subjects, rng, scenario), scenario == "arms", dict[str, float]()
    events = in_unit_time(visits, scheduled="planned", covariates="arm" if by_arm else None)
    people = visits.drop_duplicates("id")
    levels = people.groupby("arm")["level"].mean()
    truth, by_chance = (0.0, levels[1] - levels[0]) if by_arm else (0.5, people.level.mean())
    for name, request in {"plain": False, "flares": "arm" if by_arm else True}.items():
        fit = fitter(events, components=(0, 4) if curves else ("level", "level"), follows=curves, flares=request)
        found = (fit.contrasts("arm") if by_arm else fit.means()).iloc[0]
        row |= against(name, found, truth) | {f"{name}: bias": found.estimate - truth - by_chance}
        row[f"{name}: planned check fails"] = not fit.checks().passed["planned"]
    return row | {"shift": fit.effects.estimate["response", "unplanned"]}
