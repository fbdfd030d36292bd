"""Checks of the scores, and of the responses' noise."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jointpp.inference.checks.departure import Completed, Departure, two_sided, worst
from jointpp.inference.checks.neighbours import in_the_plane
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.doubts import Result
from jointpp.inference.residuals import quantile_residuals
from jointpp.model.families.discrete import Bernoulli, Binomial, Poisson
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response

_FEW = 30  # residuals, or pairs of them, below which nothing is tested
_FAR = 0.005  # the share of subjects that should be this far out
# Departures that matter: in standard deviations, as a share of the normal's kurtosis, and as a correlation.
_SCORE_MEAN, _SCORE_TAILS, _LOCAL_MEAN, _NOISE_TAILS, _NOISE_CORRELATION = 0.25, 0.3, 0.15, 1.0, 0.1
_DISPERSION = 0.2  # of counts: the excess variance of their quantile residuals


def scores(data: Completed) -> Departure | None:
    """Their mean's distance from zero, or their excess of Mardia's kurtosis."""
    n, p = data.standard.shape
    if not p:
        return None
    drift, squares = float(np.linalg.norm(data.standard.mean(0))), np.sum(data.standard**2, axis=1)
    advice = "The scores do not average zero, so part of a mean is hiding in them. Use less smoothing for mu and nu."
    spoils = Result.ASSOCIATION, Result.BETWEEN_RESPONSES, Result.VARIANCES
    variance = n if data.events.clusters is None else max(np.square(data.by_unit(data.standard)).sum() / p, n)
    p_value, finer = scipy.stats.chi2.sf((n * drift) ** 2 / variance, p), (Remedy("finer basis"),)
    mean = Departure(drift, _SCORE_MEAN, p_value, advice, remedies=finer, spoils=(Result.MEANS, *spoils))
    # Either many subjects are far out, or one is very far.
    beyond = scipy.stats.chi2.sf(squares, p)
    p_value = min(2 * scipy.stats.binom.sf((beyond < _FAR).sum() - 1, n, _FAR), 2 * n * beyond.min(), 1)
    excess, outlier = max(np.mean(squares**2) / (p * (p + 2)) - 1, 0), data.events.subjects[squares.argmax()]
    remedy = "Check its data." if data.model.latent.heavy_tailed else "Fit with latent=StudentT() (latent=student_t)."
    rest = f"lie far out and can decide the correlations alone. {remedy}"
    some = f"Some {data.events.labels.subject_nouns}"
    tails = Departure(excess, _SCORE_TAILS, p_value, f"{some} {rest}", "", (Remedy("Student-t scores"),), spoils)
    return worst([mean, tails._replace(named_advice=f"{some}, most of all {outlier}, {rest}")])


def residuals(data: Completed, rng: np.random.Generator) -> Departure | None:
    """The worst of: a pattern in their mean, heavy tails or spread, and correlation along time or between responses."""
    departures = [departure for part in data.model.measured for departure in _of_one(data, part, rng)]
    columns = zip(data.model.responses, data.events.labels.responses, data.residuals_by_visit().T, strict=True)
    for (one, first, a), (other, second, b) in combinations(columns, 2):
        advice = (
            f"At one {data.events.labels.noun}, the noise of {first} and of {second} is correlated, which the model "
            "takes to be independent. That inflates their scores' correlations: give them more components, or fit "
            "them apart."
        )
        remedies = Remedy("component", one.name), Remedy("component", other.name)
        departures += _correlated(a, b, advice, "", remedies, (Result.BETWEEN_RESPONSES,))
    return worst(departures)


def _of_one(data: Completed, part: Part, rng: np.random.Generator) -> Iterator[Departure]:
    observed, name = part.observed(data.events), part.wording(data.events.labels).outcome
    values, owner, points = data.residuals(part), observed.owner, observed.points
    if len(values) < _FEW:
        return
    per_axis = 12 if points.ndim == 1 else 5
    ranks = pd.DataFrame(points).rank(method="min").to_numpy() - 1
    cell = (per_axis * ranks // len(values)).astype(int) @ per_axis ** np.arange(ranks.shape[1])
    (sums, variances), sizes = data.by_cell(values, owner, cell), np.bincount(cell)
    used = sizes > 0
    chi_squared = np.sum(sums[used] ** 2 / variances[used])
    advice = "The mean of {} misses a pattern in the data. "
    advice += "Use a basis with more knots or centres." if part.mean.smooth else "Let its formula keep the smooth mean."
    size = np.sqrt(max(np.sum(sums[used] ** 2 / sizes[used]) - used.sum(), 0) / len(values))
    p_value, finer = scipy.stats.chi2.sf(chi_squared, used.sum()), (Remedy("finer basis"),) if part.mean.smooth else ()
    yield Departure(size, _LOCAL_MEAN, p_value, advice, name, finer, (Result.MEANS, Result.LIMITS))

    normal = quantile_residuals(part.family, observed, data.predictor(part), rng)
    normal = values if normal is None else normal
    wider = (Remedy("family", part.name),) if isinstance(part, Response) and not observed.sides.any() else ()
    if part.family.noise_sd() is not None:
        advice = (
            "The noise of {} has heavy tails, so limits for a new observation are too narrow. Look for errors in "
            "the data"
        )
        advice += ", try transform='log'" if name in data.events.labels.responses else ""
        advice += ", or fit with family=StudentNoise()." if wider else "."
        size, p_value = max(scipy.stats.kurtosis(normal), 0) / 3, scipy.stats.jarque_bera(normal).pvalue
        yield Departure(size, _NOISE_TAILS, p_value, advice, name, wider, (Result.LIMITS,))
    elif part.family.holds and part.family.has_cdf() and not isinstance(part.family, Bernoulli):
        excess = np.mean(normal**2) - 1
        if part.random_intercepts:  # which stand at their estimates, and so take up some of the noise
            excess = max(excess, 0)
        more = bool(excess > 0) and isinstance(part.family, Poisson)
        remedy = "Fit with family=NegativeBinomial() (family=negative_binomial)." if more else "Try another family."
        if excess > 0 and isinstance(part.family, Binomial):
            remedy = _for_overdispersed_trials(data)
        advice = f"The values of {name} vary {'more' if excess > 0 else 'less'} than their family allows. {remedy}"
        spoils = (Result.LIMITS, Result.VARIANCES, *([Result.EFFECTS] if len(data.events) == 1 else []))
        p_value = two_sided(excess * len(normal), 2 * len(normal))
        yield Departure(excess, _DISPERSION, p_value, advice, "", wider if more else (), spoils)

    if points.ndim == 2:
        yield from in_the_plane(data, part, values)
        return
    who = data.events.labels.subject_noun
    advice = f"Each {who}'s consecutive residuals of {{}} are correlated. Fit more components there."
    if len(data.events) == 1:
        advice = "Consecutive residuals of {} are correlated. Use a basis with more knots."
    following = np.where(np.diff(owner) == 0, values[1:], np.nan)
    richer = (*([Remedy("component", part.name)] if len(data.events) > 1 else []), Remedy("finer basis"))
    yield from _correlated(values[:-1], following, advice, name, richer, (Result.VARIANCES, Result.LIMITS))


def _for_overdispersed_trials(data: Completed) -> str:
    """Return the advice for successes that vary more than independent trials would."""
    unit = "place" if data.events.domain.dimension == 2 else data.events.labels.noun
    return (
        f"The trials of one {unit} are more alike than the model says, so the intervals are too narrow. Give each "
        f"{unit} an intercept: read a column that names it in varying= and categorical=, and add (1 | column) to the "
        "response's formula."
    )


def _correlated(first: np.ndarray, second: np.ndarray, *rest: Any) -> list[Departure]:
    """Return a departure on the correlation of two sets of residuals, with `rest` as its other fields."""
    products = (first * second)[~np.isnan(first * second)]
    if len(products) < _FEW:
        return []
    return [Departure(products.mean(), _NOISE_CORRELATION, two_sided(products.sum(), products @ products), *rest)]
