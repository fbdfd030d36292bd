"""Whether the intervals of whole answers cover, in trials and surveys drawn by code that shares nothing with the model.

In a trial, the underlying response is sin(2t) + x + level - arm × t, where x is a standard normal covariate. The rate
of visits rises with the level, and the hazard of death with the underlying response.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jointpp.data.events import Events
from jointpp.errors import check_choice
from jointpp.experiments.study import Fitter, Study, against, in_unit_time
from jointpp.model.basis import BSpline, Radial

_TIMES = (np.arange(200) + 0.5) / 200  # the middles of the steps within which a hazard is constant
_ASKED = 0.8  # the time at which means, contrasts and survival are asked for
_LEVEL_SD, _CENTRE_SHARE, _NOISE, _LINK, _LOG_HAZARD = 0.8, 0.25, 0.5, 0.5, -1.0
_TOWS, _YEAR_SD, _WARMTH = 60, 0.5, -0.7


class Trial(NamedTuple):
    """One way of sampling a trial's patients. With `centres`, whole centres are treated."""

    subjects: int
    centres: int = 0
    weighted: bool = False  # whether those with a high level and a high x are the likeliest to be sampled

    def people(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw each patient's covariates, level and weight."""
        count = 2 * self.subjects if self.weighted else self.subjects
        centre = np.arange(count) % (self.centres or count)
        shared, personal = rng.standard_normal(count)[centre], rng.standard_normal(count)
        level = _LEVEL_SD * (np.sqrt(_CENTRE_SHARE) * shared + np.sqrt(1 - _CENTRE_SHARE) * personal)
        people = pd.DataFrame({"centre": centre, "arm": centre % 2, "x": rng.standard_normal(count), "level": level})
        chance = 0.15 + 0.7 * expit(2 * people.level + people.x) if self.weighted else np.ones(count)
        return people.assign(weight=1 / chance)[rng.random(count) < chance].reset_index(drop=True)

    def sample(self, people: pd.DataFrame, rng: np.random.Generator) -> Events:
        """Draw the patients' deaths, visits and responses."""
        reached, hazards = rng.exponential(size=len(people)), _cumulative_hazards(people.x + people.level, people.arm)
        edges = np.linspace(0, 1, len(_TIMES) + 1)
        end = np.array([np.interp(amount, row, edges) for amount, row in zip(reached, hazards, strict=True)])
        rates = 5 * np.exp(0.3 * people.level + 0.3 * rng.standard_normal(len(people)))
        who = np.repeat(people.index, rng.poisson(rates * end))
        who, t = np.r_[people.index, who], np.r_[np.zeros(len(people)), rng.uniform(0, end[who])]
        underlying = _underlying((people.x + people.level).to_numpy()[who], people.arm.to_numpy()[who], t)
        return in_unit_time(
            pd.DataFrame({"id": who, "t": t, "y": rng.normal(underlying, _NOISE)}),
            subjects=people.assign(id=people.index, end=end, died=end < 1),
            covariates=["arm", "x"],
            scheduled="first",
            end="end",
            terminal="died",
            cluster="centre" if self.centres else None,
            sampling_weights="weight" if self.weighted else None,
        )


TRIALS = {
    "50 subjects": Trial(50),
    "300 subjects": Trial(300),
    "10 clusters": Trial(150, centres=10),
    "30 clusters": Trial(150, centres=30),
    "informative weights": Trial(200, weighted=True),
}


def coverage(study: Study, replicates: int, design: str | list[str]) -> dict[str, pd.DataFrame]:
    """Measure how often 95% intervals cover, and the mean standard error over the true standard deviation."""
    rows = {}
    for name, found in study.run(_replicate, replicates, design=design).groupby("design", sort=False):
        for answer in (answer for answer in _ANSWERS if f"{answer}: error" in found.dropna(axis=1, how="all")):
            error, se, covered = (found[f"{answer}: {measure}"] for measure in ("error", "se", "covered"))
            rows[name, answer] = covered.mean(), se.mean() / error.std(), error.mean() / error.std()
    table = pd.DataFrame(rows, ["coverage", "se / sd", "bias / sd"]).T
    return {"coverage": table.rename_axis(["design", "answer"])}


_ANSWERS = ("effect", "link", "mean", "contrast", "survival", "total")


def _replicate(fitter: Fitter, rng: np.random.Generator, design: str) -> dict[str, float]:
    check_choice("experiment.design", design, [*TRIALS, "ten surveys"])
    found = _of_trial(fitter, rng, TRIALS[design]) if design in TRIALS else _of_surveys(fitter, rng)
    row: dict[str, float] = {}
    for answer, (estimate, truth) in found.items():
        row |= against(answer, estimate, truth) | {f"{answer}: se": estimate.se}
    return row


def _of_trial(fitter: Fitter, rng: np.random.Generator, trial: Trial) -> dict[str, tuple[pd.Series, float]]:
    people = trial.people(rng)
    events, first = trial.sample(people, rng), people.iloc[0]
    formula = {"intensity": "1", "response": "arm + arm:t + x", "terminal": "1 + arm"}
    fit = fitter(events, components=("level", "level"), formula=formula, basis=BSpline((0, 1), 1))
    effects, treated = fit.effects, {"arm": [1]}
    return {
        "effect": (effects.loc["response", "x"], 1.0),
        "link": (effects.loc["terminal", "value[y]"], _LINK),
        "mean": (fit.means([_ASKED], treated).iloc[0], _underlying(0, 1, _ASKED).item()),
        "contrast": (fit.contrasts("arm", [_ASKED]).iloc[0], -_ASKED),
        "survival": (fit.means([_ASKED], treated, "terminal").iloc[0], _survival_if_treated()),
        "total": (
            fit.totals(events.select([0]), (0, 1)).iloc[0],
            _underlying(first.x + first.level, first.arm, _TIMES).mean(),
        ),
    }


def _of_surveys(fitter: Fitter, rng: np.random.Generator) -> dict[str, tuple[pd.Series, float]]:
    """Ten years of tows on the unit square, where the response has a level for each year, a surface and a covariate."""
    year, levels = np.repeat(np.arange(10), _TOWS), rng.normal(0, _YEAR_SD, 10)
    (east, north), warm = rng.random((2, len(year))), np.arange(10) % 2
    surface = np.sin(2 * np.pi * east) + np.cos(np.pi * north)  # whose mean over the square is zero
    tows = pd.DataFrame({"year": year, "east": east, "north": north, "warm": warm[year]})
    events = Events.from_frame(
        tows.assign(z=rng.normal(2 + levels[year] + _WARMTH * tows.warm + surface, 1)),
        subject="year",
        point=["east", "north"],
        response="z",
        covariates="warm",
        domain=(0, 0, 1, 1),
        scheduled="all",
    )
    fit = fitter(events, components=(0, "level"), basis=Radial(events.domain, 25))
    return {
        "effect": (fit.effects.iloc[0], _WARMTH),
        "mean": (fit.means(by={"warm": [0]}).iloc[0], 2.0),
        "contrast": (fit.contrasts("warm").iloc[0], _WARMTH),
        "total": (fit.totals().iloc[0], 2 + levels[0]),
    }


def _underlying(start: np.ndarray | float, arm: np.ndarray | float, t: np.ndarray | float) -> np.ndarray:
    return np.sin(2 * np.asarray(t)) + start - arm * t


def _cumulative_hazards(start: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Return each patient's integrated hazard at the edges of the steps."""
    log_hazards = _LOG_HAZARD + _LINK * _underlying(np.asarray(start)[:, None], np.asarray(arm)[:, None], _TIMES)
    return np.pad(np.exp(log_hazards).cumsum(1) / len(_TIMES), [(0, 0), (1, 0)])


@cache
def _survival_if_treated() -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    hazards = _cumulative_hazards(nodes * np.hypot(1, _LEVEL_SD), np.ones(len(nodes)))
    return float(np.exp(-hazards[:, round(_ASKED * len(_TIMES))]) @ weights / weights.sum())
