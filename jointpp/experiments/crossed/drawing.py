"""The data and the truth of a crossed study, by code that shares nothing with the model.

The domain is cut into steps, within which everything is constant. In the plane the steps are strips from west to east.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jointpp.data.events import Events
from jointpp.experiments.crossed.features import Features

ARMS = {"a": 0.0, "b": 0.5, "c": -0.4}  # what each adds to the underlying response
_STEPS, _CENTRES, _TRIALS, _POPULATION = 200, 12, 6, 20_000
_MIDDLES = (np.arange(_STEPS) + 0.5) / _STEPS
_PLANNED, _FLARE = (0.0, 0.25, 0.5, 0.75), 0.4
_SEASONS = np.array([0.0, 1.0, -1.0, 0.5, -0.5])  # a map's values in each fifth of the domain


class Tables(NamedTuple):
    """A study as its tables. `people` has a row for each period at risk."""

    visits: pd.DataFrame
    people: pd.DataFrame

    def events(self, features: Features) -> Events:
        """Read the tables."""
        fifths = np.arange(5) / 5
        seasons = pd.DataFrame({"t": fifths, "season": _SEASONS})
        options: dict[str, Any] = {"point": "t", "domain": (0, 1), "start": "start", "end": "end"}
        if features.in_plane:
            options = {"point": ["t", "north"], "domain": (0, 0, 1, 1)}
            seasons = seasons.assign(t=fifths + 0.1).merge(pd.DataFrame({"north": fifths + 0.1}), how="cross")
        return Events.from_frame(
            self.visits,
            subject="id",
            response=["y", "z"] if features.second_response else "y",
            subjects=self.people,
            covariates=["arm", "age", *(["centre"] if features.random_centres else [])],
            scheduled="planned" if features.scheduled == "first" else features.scheduled,
            terminal="cause" if features.causes else None,
            last_seen="seen" if features.grouped else None,
            varying="dose" if features.varying else None,
            maps=seasons if features.mapped else None,
            trials={"y": "trials"} if features.family == "Binomial" else None,
            transform={"y": "log"} if features.logged else None,
            cluster="centre" if features.clustered else None,
            sampling_weights="weight" if features.weighted else None,
            **options,
        )

    def recoded(self, rng: np.random.Generator) -> "Tables":
        """Return the same study with other ids, order of rows, reference level, and units of covariates and weights."""
        visits, people = (table.sample(frac=1, random_state=rng).assign(id=lambda t: 999 - t.id) for table in self)
        arms = pd.Categorical(people.arm, list(ARMS)[::-1])
        people = people.assign(arm=arms, age=365.25 * (people.age - 30), weight=1000 * people.weight)
        return Tables(visits.assign(dose=5 + visits.dose / 100), people)


class _People:
    """Some people, with their underlying responses, rates and hazards at each step."""

    def __init__(self, features: Features, count: int, rng: np.random.Generator, arm: str | None = None) -> None:
        self.arm = np.full(count, arm) if arm else rng.choice(list(ARMS), count)
        self.age, self.centre = rng.uniform(40, 80, count), rng.integers(count if arm else _CENTRES, size=count)
        self.level, slope, frailty = rng.standard_normal((3, count, 1))
        of_centres = (
            0.3 * rng.standard_normal(count)[self.centre] if features.clustered or features.random_centres else 0
        )
        start = pd.Series(self.arm).map(ARMS).to_numpy() + 0.02 * (self.age - 60) + of_centres
        trend = 0 if features.scheduled == "all" else 0.5  # a link holds a factor of time level between visits
        trend += 0.8 * slope if features.response_scores == "line" else 0
        self.underlying = 0.3 + start[:, None] + 0.7 * self.level + trend * _MIDDLES
        self.underlying += 0.25 * _SEASONS.repeat(_STEPS // 5) if features.mapped else 0
        log_rate = 0.3 * self.underlying if features.follows else np.zeros(_STEPS)
        log_rate = log_rate + 0.4 * (frailty if features.follows else 0.6 * self.level + 0.8 * frailty) * bool(
            features.rate_scores
        )
        self.rates = (10 if features.in_plane else 6) * np.exp(log_rate)
        self.hazards = 0.5 * features.causes * np.exp(0.4 * self.underlying)


def true_answers(features: Features, arm: str, at: float, rng: np.random.Generator) -> tuple[float, float]:
    """Return the population's mean response at a point and its survival until then, had all been in one arm."""
    people, step = _People(features, _POPULATION, rng, arm), int(at * _STEPS)
    responses = _measured(features.family, people.underlying[:, step].repeat(10), rng)
    mean = responses.mean() / (_TRIALS if features.family == "Binomial" else 1)
    return float(mean), float(np.exp(-people.hazards[:, :step].sum(1) / _STEPS).mean())


def drawn_tables(features: Features, rng: np.random.Generator) -> Tables:
    """Draw a study."""
    count = features.subjects
    people, steps = _People(features, count, rng), np.arange(_STEPS)
    first = (
        rng.integers(_STEPS // 3, size=count) * (rng.random(count) < 0.6)
        if features.late_entry
        else np.zeros(count, int)
    )
    away = np.where(features.gaps & (rng.random(count) < 0.5), 0.4 * _STEPS, np.inf)[:, None]
    is_away = (away <= steps) & (steps < away + 0.2 * _STEPS)
    dies = (rng.random((count, _STEPS)) < -np.expm1(-people.hazards / _STEPS)) & ~is_away
    has_died, last = dies.any(1), np.where(dies.any(1), dies.argmax(1) + 1, _STEPS)
    is_watched = (first[:, None] <= steps) & (steps < last[:, None]) & ~is_away

    owner, step = np.nonzero(is_watched & (rng.random((count, _STEPS)) < people.rates / _STEPS))
    visits = pd.DataFrame({"id": owner, "t": (step + rng.random(len(step))) / _STEPS, "planned": False})
    if features.scheduled == "first":
        visits = pd.concat([pd.DataFrame({"id": range(count), "t": first / _STEPS, "planned": True}), visits])
        if features.flares:
            owner, step = np.nonzero(is_watched & np.isin(steps / _STEPS, _PLANNED) & (first[:, None] < steps))
            visits = pd.concat([visits, pd.DataFrame({"id": owner, "t": step / _STEPS, "planned": True})])
    elif features.scheduled == "all" and not features.in_plane:
        visits = pd.DataFrame({"id": np.arange(count).repeat(len(_PLANNED)), "t": np.tile(_PLANNED, count)})
    visits = visits[visits.t < last[visits.id] / _STEPS]
    underlying = people.underlying[visits.id, (visits.t * _STEPS + 1e-9).astype(int)]
    values = _measured(
        features.family, underlying + (_FLARE * ~visits.planned.to_numpy() if features.flares else 0), rng
    )
    visits = visits.assign(
        y=np.exp(values) if features.logged else values,
        z=rng.normal((0.5 * people.level[:, 0] + rng.standard_normal(count))[visits.id], 0.5),
        trials=_TRIALS,
        dose=rng.standard_normal(len(visits)),
        north=rng.random(len(visits)),
    )

    end = np.ceil(10 * last / _STEPS) / 10 if features.grouped else last / _STEPS
    columns = {"id": range(count), "arm": people.arm, "age": people.age, "centre": [f"c{at}" for at in people.centre]}
    columns |= {"weight": rng.choice([1, 2, 4], count), "start": first / _STEPS, "end": end}
    columns |= {"cause": np.where(has_died, rng.choice(["death", "transplant"][: features.causes or 1], count), "")}
    table = pd.DataFrame(columns).assign(seen=np.where(has_died, np.maximum(end - 0.1, first / _STEPS), np.nan))
    table, has_gap = table[last > first], (is_away.any(1) & (end > 0.6))[last > first]
    before = table[has_gap].assign(end=0.4, cause="", seen=np.nan)
    return Tables(
        visits[visits.id.isin(table.id)], pd.concat([before, table.assign(start=table.start.mask(has_gap, 0.6))])
    )


def _measured(family: str, underlying: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    count, mean = len(underlying), np.exp(underlying)
    draws = {
        "Normal": lambda: rng.normal(underlying, 0.5),
        "StudentNoise": lambda: underlying + 0.4 * rng.standard_t(4, count),
        "Bernoulli": lambda: rng.binomial(1, expit(underlying)),
        "Binomial": lambda: rng.binomial(_TRIALS, expit(underlying)),
        "Ordinal": lambda: np.digitize(underlying + rng.logistic(size=count), [-0.5, 0.5, 1.5]),
        "Poisson": lambda: rng.poisson(mean),
        "NegativeBinomial": lambda: rng.poisson(mean * rng.gamma(2, 1 / 2, count)),
        "Gamma": lambda: mean * rng.gamma(5, 1 / 5, count),
        "Tweedie": lambda: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
    }
    return draws[family]().astype(float)
