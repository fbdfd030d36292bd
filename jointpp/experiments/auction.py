"""The auctions: standard errors beside the paper's, and forecasts for held-out auctions."""

import json
from importlib import resources
from itertools import product
from typing import cast

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit
from jointpp.data.events import Events
from jointpp.errors import InputError, check_count
from jointpp.experiments.study import Study
from jointpp.inference.covariance import METHODS
from jointpp.options import SCHEMES
from jointpp.progress import progress


def standard_errors(study: Study, fit: Fit, replicates: int) -> dict[str, pd.DataFrame]:
    """Set the auctions' estimates and errors beside the paper's. The components' arbitrary signs are made to match."""
    published = json.loads((resources.files("jointpp.experiments") / "published" / "auction.json").read_text())
    if list(fit.components) != published["components"]:
        raise InputError(f"The paper's figures are for components={published['components']}. Leave components out.")
    flips = [np.outer(signs[:2], signs[2:]) for signs in product((1, -1), repeat=5)]
    flip = max(flips, key=lambda f: (f * fit.cross_correlation.to_numpy() * published["cross_correlation"]).sum())
    draws = {scheme: fit.bootstrap(replicates, scheme, study.seed, study.workers) for scheme in SCHEMES}
    rows = {
        "correlation": flip * fit.cross_correlation,
        "correlation, paper": published["cross_correlation"],
        "covariance": flip * fit.cross_covariance,
        "covariance, paper": published["cross_covariance"],
        **{f"se, {method}": fit.standard_errors(method) for method in METHODS},
        "se, paper's asymptotic": published["asymptotic_sd"],
        **{f"se, {scheme} bootstrap": result.standard_errors() for scheme, result in draws.items()},
        "se, paper's bootstrap": published["bootstrap_sd"],
    }
    pairs = fit.intervals().loc["cross_covariance"].index
    table = pd.DataFrame([np.ravel(row) for row in rows.values()], pd.Index(list(rows), name="row"), pairs)
    failures = pd.DataFrame({"scheme": SCHEMES, "replicates": replicates, "failed": [d.failed for d in draws.values()]})
    return {"auction": table, "bootstrap_failures": failures}


def forecasts(study: Study, fit: Fit, folds: int, history_until: float) -> dict[str, pd.DataFrame]:
    """Later bids, and their number, in held-out auctions: with the cross-covariance, and with it fixed at zero."""
    events, basis, errors = cast(Events, fit.events), fit.model.basis, []
    fold_of = np.random.default_rng(study.seed).permutation(len(events)) % check_count("folds", folds, 2)
    for fold, model in progress(list(product(range(folds), ("joint", "independent"))), "fit"):
        training, held = (events.select(events.subjects[rows]) for rows in (fold_of != fold, fold_of == fold))
        trained = fit.refit(training, independent=model == "independent")
        later = held.points > history_until
        owner, counts = held.owner[later], np.bincount(held.owner[later], minlength=len(held))
        curves = trained.predict(held, held.points[later], history_until).response.to_numpy().reshape(len(held), -1)
        squares = np.bincount(owner, (curves[owner, np.arange(len(owner))] - held.responses[later]) ** 2, len(held))
        expected = trained.expected_events(held, (history_until, basis.domain.bounds[0, 1]), history_until).expected
        errors.append(pd.DataFrame({"model": model, "bid": squares, "count": (expected - counts) ** 2, "bids": counts}))
    joint, independent = (rows.drop(columns="model") for _, rows in pd.concat(errors).groupby("model", sort=False))
    divisor = pd.Series({"bid": joint.pop("bids").sum(), "count": len(joint)})
    change = joint - independent[divisor.index]
    sums = pd.DataFrame({"joint": joint.sum(), "independent": independent[divisor.index].sum()})
    table = sums.div(divisor, axis=0) ** 0.5
    table["difference_se"] = change.std() * len(change) ** 0.5 / divisor / table.sum(axis=1)
    return {"forecast_rmse": table.rename_axis("later")}
