"""The contract of a `Family`: one distribution stands behind all its methods."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.model.families.family import TRIALS, Family
from jointpp.testing.contracts import (
    DRAWS,
    STEP,
    SUBJECTS,
    VISITS,
    also_nudged,
    check_in_fit,
    made_up,
    require,
    running,
)
from jointpp.testing.laws import FARTHEST, Law, candidate_laws

_PREDICTORS = (-1.0, 0.2, 1.1)
_TOLERANCE = 1e-3  # of a sum or an integral
_BY_CHANCE = math.sqrt(math.log(2e9) / (2 * DRAWS))  # draws stray this far from their cdf once in 1e9 (Massart, 1990)
_DERIVATIVES = ("first", "second", "third")


def check_family(family: Family) -> None:
    """Check a family alone, and then as that of a model's response."""
    check_in_fit(family, family_events(family, (0, 1)), family=family)


def family_events(family: Family, domain: Any) -> Events:
    """Check a family alone, and return events whose responses it could have given."""
    responses = responses_from(family, SUBJECTS * VISITS)
    columns = dict(zip(family.reads, map(float, family.any_columns()), strict=True))
    options = {"varying": [name for name in columns if name != TRIALS], "trials": TRIALS if TRIALS in columns else None}
    with running(family, "its responses cannot be read"):
        return made_up(domain, columns | {"response": responses}, **options)


def responses_from(family: Family, count: int) -> np.ndarray:
    """Check a family alone, and return so many responses that it could have given."""
    with running(family, "its methods fail"):
        law = also_nudged(family, _checked_law)
    return law.quantiles(np.random.default_rng(0).permutation(np.arange(count) + 0.5) / count)


def _checked_law(family: Family) -> Law:
    laws = _laws(family)
    for predictor, law in laws.items():
        for check in (_check_mean, _check_cdf, _check_sample, _check_derivatives):
            check(family, predictor, law)
    return laws[_PREDICTORS[1]]


def _laws(family: Family) -> dict[float, Law]:
    """Return the law at each predictor, on the first set of values over which they all sum to one."""
    hint = "It must give -inf for an impossible response, for which torch.distributions needs validate_args=False"
    with running(family, f"log_density or mean fails. {hint}"):
        candidates = [dict(candidate_laws(family, predictor)) for predictor in _PREDICTORS]
    sums = {name: [laws[name].masses.sum() for laws in candidates] for name in candidates[0]}
    worst = {name: max(found, key=lambda total: abs(total - 1)) for name, found in sums.items()}
    supports = [name for name, total in worst.items() if abs(total - 1) < _TOLERANCE]
    shown = ", ".join(f"{worst[name]:.4g} over {name}" for name in ("all numbers", "positive numbers", "counts"))
    require(
        supports,
        family,
        f"the density does not sum or integrate to one. It gives {shown}. log_density needs all its constants, and "
        "must be -inf for a response that is impossible.",
    )
    return {predictor: laws[supports[0]] for predictor, laws in zip(_PREDICTORS, candidates, strict=True)}


def _filled(predictor: float, count: int) -> Tensor:
    return torch.full((count,), predictor, dtype=torch.float64)


@torch.no_grad()
def _check_mean(family: Family, predictor: float, law: Law) -> None:
    sizes = law.masses * np.abs(law.values)
    if sizes[np.abs(law.values) > FARTHEST / 10].sum() > _TOLERANCE * sizes.sum() / 10:
        return  # the tails are too heavy for a mean
    expected = law.masses @ law.values / float(family.out_of(family.any_columns()))
    found, higher = (float(family.mean(_filled(at, 1))) for at in (predictor, predictor + 0.1))
    require(
        abs(found - expected) < 2 * _TOLERANCE * sizes.sum(),
        family,
        f"mean gives {found:.4g} at the predictor {predictor}, but the density has the mean {expected:.4g}.",
    )
    require(higher > found, family, "mean must increase with the predictor.")
    if (noise_sd := family.noise_sd()) is not None:
        sd = math.sqrt(law.masses @ (law.values - predictor) ** 2)
        is_right = math.isclose(noise_sd, sd, rel_tol=_TOLERANCE)
        require(is_right, family, f"noise_sd gives {float(noise_sd):.4g}, but the density has the sd {sd:.4g}.")


@torch.no_grad()
def _check_cdf(family: Family, predictor: float, law: Law) -> None:
    middle = law.quantiles(np.linspace(0.01, 0.99, 25))
    responses = law.edges[np.searchsorted(law.edges, middle)]
    with running(family, "cdf fails"):
        found = family.cdf(torch.tensor(responses), _filled(predictor, len(responses)), *family.any_columns())
    if found is not None:
        _require_law(family, "cdf", predictor, law, responses, found.numpy(), 2 * _TOLERANCE)


@torch.no_grad()
def _check_sample(family: Family, predictor: float, law: Law) -> None:
    if type(family).sample is Family.sample:
        return

    def draw(count: int) -> np.ndarray:
        columns = (column.expand(count) for column in family.any_columns())
        draws = family.sample(_filled(predictor, count), np.random.default_rng(0), *columns)
        require(draws.shape == (count,), family, "sample must return a tensor with the shape of the predictor.")
        return draws.numpy()

    with running(family, "sample fails"):
        require(np.array_equal(draw(100), draw(100)), family, "sample must draw only from the rng that it is given.")
        found = np.searchsorted(np.sort(draw(DRAWS)), law.edges, side="right") / DRAWS
    _require_law(family, "sample", predictor, law, law.edges, found, _BY_CHANCE + _TOLERANCE)


def _require_law(
    family: Family, method: str, predictor: float, law: Law, responses: np.ndarray, found: np.ndarray, tolerance: float
) -> None:
    expected = law.below(responses)
    at = np.abs(found - expected).argmax()
    require(
        abs(found[at] - expected[at]) < tolerance,
        family,
        f"{method} disagrees with the density. At the predictor {predictor}, it gives a response of at most "
        f"{responses[at]:.4g} the chance {found[at]:.3f}, and the density gives {expected[at]:.3f}.",
    )


@torch.no_grad()
def _check_derivatives(family: Family, predictor: float, law: Law) -> None:
    responses = torch.tensor(law.quantiles(np.array([0.05, 0.3, 0.8, 0.97])))[None]
    columns = [column.expand_as(responses) for column in family.any_columns()]

    def derivatives(at: float) -> list[Tensor]:
        found = family(torch.full_like(responses, at), responses, torch.ones_like(responses), *columns)
        return [torch.zeros_like(responses) + (0 if one is None else one) for one in found]

    with running(family, "torch.func cannot differentiate log_density"):
        (value, *found), above, below = (derivatives(predictor + step) for step in (0, STEP, -STEP))
    density = family.log_density(responses, torch.full_like(responses, predictor), *columns)
    require(torch.allclose(value, density.double()), family, "forward has another value than log_density.")
    for order, name in enumerate(_DERIVATIVES):
        expected = (above[order] - below[order]) / (2 * STEP)
        at = (found[order] - expected).abs().argmax()
        require(
            torch.allclose(found[order], expected, rtol=1e-4, atol=1e-5),
            family,
            f"the {name} derivative in the predictor is wrong. It is {found[order][0, at]:.5g} at the predictor "
            f"{predictor} and the response {responses[0, at]:.4g}, where a finite difference is {expected[0, at]:.5g}.",
        )
