"""Checks of the scores, and of the responses' noise."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jointpp.inference.checks.consequences import BETWEEN_RESPONSES, LIMITS, MEANS, SPOILS, VARIANCES
from jointpp.inference.checks.finding import Completed, Finding, two_sided, worst
from jointpp.inference.checks.neighbours import in_the_plane
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.residuals import quantile_residuals
from jointpp.model.families.discrete import Bernoulli, Poisson
from jointpp.model.parts.part import Part

_FEW = 30  # residuals, or pairs of them, below which nothing is tested
_FAR = 0.005  # the share of subjects that should be this far out
# Departures that matter: in standard deviations, as a share of the normal's kurtosis, and as a correlation.
_SCORE_MEAN, _SCORE_TAILS, _LOCAL_MEAN, _NOISE_TAILS, _NOISE_CORRELATION = 0.25, 0.3, 0.15, 1.0, 0.1
_DISPERSION = 0.2  # of counts: the excess variance of their quantile residuals


def scores(data: Completed) -> Finding | None:
    """Their mean's distance from zero, or their excess of Mardia's kurtosis."""
    n, p = data.standard.shape
    if not p:
        return None
    drift, squares = float(np.linalg.norm(data.standard.mean(0))), np.sum(data.standard**2, axis=1)
    advice = "The scores do not average zero, so part of a mean is hiding in them. Use less smoothing for mu and nu."
    mean = Finding(
        drift,
        _SCORE_MEAN,
        scipy.stats.chi2.sf(n * drift**2, p),
        advice,
        remedies=(Remedy("finer basis"),),
        spoils=(MEANS, *SPOILS["scores"]),
    )
    # Either many subjects are far out, or one is very far.
    beyond = scipy.stats.chi2.sf(squares, p)
    p_value = min(2 * scipy.stats.binom.sf((beyond < _FAR).sum() - 1, n, _FAR), 2 * n * beyond.min(), 1)
    outlier = data.events.subjects[squares.argmax()]
    remedy = "Check its data." if data.model.latent.heavy_tailed else "Fit with latent=StudentT() (latent=student_t)."
    advice = f"Some subjects, most of all {outlier}, lie far out and can decide the correlations alone. {remedy}"
    return worst(
        [
            mean,
            Finding(
                max(np.mean(squares**2) / (p * (p + 2)) - 1, 0),
                _SCORE_TAILS,
                p_value,
                advice,
                "",
                (Remedy("Student-t scores"),),
                SPOILS["scores"],
            ),
        ]
    )


def without_ids(advice: str) -> str:
    """Return the advice of any check without the one id that it can hold, which is that of an outlying subject."""
    return re.sub(r"(?<=Some subjects), most of all .*,(?= lie far out)", "", advice, flags=re.DOTALL)


def residuals(data: Completed, rng: np.random.Generator) -> Finding | None:
    """The worst of: a pattern in their mean, heavy tails or spread, and correlation along time or between responses."""
    findings = [finding for part in data.model.measured for finding in _of_one(data, part, rng)]
    for (first, a), (second, b) in combinations(
        zip(data.events.labels.responses, data.residuals_by_visit().T, strict=True), 2
    ):
        advice = (
            f"At one visit, the noise of {first} and of {second} is correlated, which the model takes to "
            "be independent. That inflates their scores' correlations: give them more components, or fit them apart."
        )
        remedies = tuple(
            Remedy("component", data.model.responses[data.events.labels.responses.index(own)].name)
            for own in (first, second)
        )
        findings += _correlated(a, b, advice, "", remedies, (BETWEEN_RESPONSES,))
    return worst(findings)


def _of_one(data: Completed, part: Part, rng: np.random.Generator) -> Iterator[Finding]:
    observed, name = part.observed(data.events), part.wording(data.events.labels).outcome
    values, owner, points = data.residuals(part), observed.owner, observed.points
    if len(values) < _FEW:
        return
    per_axis = 12 if points.ndim == 1 else 5
    ranks = pd.DataFrame(points).rank(method="min").to_numpy() - 1
    cell = (per_axis * ranks // len(values)).astype(int) @ per_axis ** np.arange(ranks.shape[1])
    sums, squares, sizes = (np.bincount(cell, weights) for weights in (values, values**2, None))
    used = sizes > 0
    chi_squared = np.sum(sums[used] ** 2 / np.maximum(squares, sizes)[used])
    advice = "The mean of {} misses a pattern in the data. "
    advice += "Use a basis with more knots or centres." if part.mean.smooth else "Let its formula keep the smooth mean."
    size = np.sqrt(max(np.sum(sums[used] ** 2 / sizes[used]) - used.sum(), 0) / len(values))
    yield Finding(
        size,
        _LOCAL_MEAN,
        scipy.stats.chi2.sf(chi_squared, used.sum()),
        advice,
        name,
        (Remedy("finer basis"),) * part.mean.smooth,
        (MEANS, LIMITS),
    )

    normal = quantile_residuals(part.family, observed, data.predictor(part), rng)
    normal = values if normal is None else normal
    wider = (Remedy("family", part.name),) * (part in data.model.responses and not observed.sides.any())
    if part.family.noise_sd() is not None:
        advice = (
            "The noise of {} has heavy tails, so limits for a new observation are too narrow. Look for errors in "
            "the data"
        )
        advice += ", try transform='log'" * (name in data.events.labels.responses)
        advice += ", or fit with family=StudentNoise()." if wider else "."
        size, p_value = max(scipy.stats.kurtosis(normal), 0) / 3, scipy.stats.jarque_bera(normal).pvalue
        yield Finding(size, _NOISE_TAILS, p_value, advice, name, wider, (LIMITS,))
    elif part.family.holds and part.family.has_cdf() and not isinstance(part.family, Bernoulli):
        excess = np.mean(normal**2) - 1
        more = bool(excess > 0) and isinstance(part.family, Poisson)
        remedy = "Fit with family=NegativeBinomial() (family=negative_binomial)." if more else "Try another family."
        advice = f"The values of {name} vary {'more' if excess > 0 else 'less'} than their family allows. {remedy}"
        p_value = two_sided(excess * len(normal), 2 * len(normal))
        yield Finding(excess, _DISPERSION, p_value, advice, "", wider * more, (LIMITS, VARIANCES))

    if points.ndim == 2:
        yield from in_the_plane(data, part, values)
        return
    advice = "A subject's consecutive residuals of {} are correlated. Fit more components there."
    following, richer = (
        np.where(np.diff(owner) == 0, values[1:], np.nan),
        (Remedy("component", part.name), Remedy("finer basis")),
    )
    yield from _correlated(values[:-1], following, advice, name, richer, (VARIANCES, LIMITS))


def _correlated(first: np.ndarray, second: np.ndarray, *rest: Any) -> list[Finding]:
    """Return a finding on the correlation of two sets of residuals, with `rest` as its other fields."""
    products = (first * second)[~np.isnan(first * second)]
    if len(products) < _FEW:
        return []
    return [Finding(products.mean(), _NOISE_CORRELATION, two_sided(products.sum(), products @ products), *rest)]
