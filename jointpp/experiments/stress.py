"""Default fits to random designs, with their gross errors counted by kind."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from jointpp.errors import InputError, check_count
from jointpp.experiments.designs import Design, Sample, sample
from jointpp.experiments.study import Fitter, Study
from jointpp.model.latent import StudentT
from jointpp.results.fit import Fit

KINDS = ["crash", "refusal", "no_convergence", "correlation", "score_mean", "expected_count", "effect"]
_FAR = 0.3  # a correlation is grossly wrong if it is this far from the truth, and its 99.9% interval misses that too
_OFF_CENTRE = 0.5  # standard deviations, for the average score
_COUNT_FACTOR, _LIMIT_FACTOR = 3, 10  # for the total expected count, and for a typical subject's upper limit
_FALSE_EFFECT = 1e-4  # p-value


def stress(study: Study, replicates: int, replay: int | None = None) -> dict[str, pd.DataFrame]:
    """With `replay`, that one draw in full. A gross error is silent if the fit gave no warning."""
    if replay is not None:
        return _replayed(study, check_count("experiment.replay", replay, 0))
    rows = study.run(_judged, replicates).rename_axis("draw")
    errors = rows.reindex(columns=KINDS).fillna(0) > 0
    errors["any"] = errors.any(axis=1)
    silent = errors[rows.warnings.fillna(1) == 0]
    counts = pd.DataFrame({"fits": errors.sum(), "share": errors.mean(), "silent": silent.sum()}).rename_axis("kind")
    totals = rows.reindex(columns=["intervals", "covering", "null_effects", "rejected"]).sum()
    rates = {
        "coverage of the correlations' 95% intervals": (totals.covering, totals.intervals),
        "p < 0.05 for a small category without effect": (totals.rejected, totals.null_effects),
    }
    table = pd.DataFrame(rates, ["times", "of"]).T.rename_axis("measure")
    kinds = errors[KINDS][errors["any"]].apply(lambda row: " ".join(row.index[row]), axis=1, result_type="reduce")
    return {
        "stress": counts,
        "rates": table.assign(share=table.times / table["of"]),
        "gross_errors": pd.DataFrame({"kinds": kinds, "warnings": rows.warnings[errors["any"]]}),
    }


def _replayed(study: Study, number: int) -> dict[str, pd.DataFrame]:
    rng = study.rng({}, number)
    design = Design.draw(rng)
    drawn = sample(design, rng)
    fit = _fitted(study.fit, design, drawn)
    drawn.events.to_frame().to_csv(study.folder.parent / f"draw-{number}.csv", index=False)
    return {
        "design": pd.DataFrame([asdict(design)]),
        "correlations": _correlations(fit, drawn),
        "verdict": pd.DataFrame([_verdict(fit, design, drawn)]),
        "warnings": pd.DataFrame({"warning": fit.warnings}),
    }


def _judged(fitter: Fitter, rng: np.random.Generator) -> dict[str, Any]:
    design = Design.draw(rng)
    drawn = sample(design, rng)
    try:
        return _verdict(_fitted(fitter, design, drawn), design, drawn)
    except InputError:
        return {"refusal": True, "warnings": 1}
    except Exception:  # whatever it is, it is counted, and a replay shows it
        return {"crash": True, "warnings": 1}


def _fitted(fitter: Fitter, design: Design, drawn: Sample) -> Fit:
    """A subject far outside the others is what Student-t scores are for. Everything else is left at its default."""
    latent = StudentT() if design.outliers == "shifted" else None
    return fitter(drawn.events, components=(design.fitted_components,) * 2, latent=latent)


def _verdict(fit: Fit, design: Design, drawn: Sample) -> dict[str, Any]:
    found = _correlations(fit, drawn)
    weights, scores = fit.weights(), fit.scores().drop(columns=fit.negligible)
    effects = fit.effects.p_value.dropna()
    null = effects[effects.index.get_level_values("covariate") == "site[c]"]
    return {
        "no_convergence": not fit.converged,
        "correlation": found.gross.any(),
        "score_mean": (abs(weights @ scores / weights.sum()) > _OFF_CENTRE * fit.score_sd[scores.columns]).any(),
        "expected_count": _absurd_counts(fit, design, drawn),
        "effect": (null < _FALSE_EFFECT).any(),
        "warnings": len(fit.warnings),
        "intervals": len(found),
        "covering": found.covers.sum(),
        "null_effects": len(null),
        "rejected": (null < 0.05).sum(),
    }


def _correlations(fit: Fit, drawn: Sample) -> pd.DataFrame:
    """Those that the summary shows, beside their true values.

    Fitted and true components are matched where the events are. A lone component must find its sign by itself.
    """
    curves, matched, first = fit.curves(drawn.places), {}, 0
    for part, shapes in zip(fit.model.parts, drawn.components, strict=False):
        overlap = curves[part.component_names].to_numpy().T * drawn.density @ shapes
        sizes = fit.score_sd[part.score_names].to_numpy()[:, None] * np.abs(overlap)
        for own, true in zip(*linear_sum_assignment(sizes, maximize=True), strict=True):
            matched[part.score_names[own]] = first + true, np.sign(overlap[own, true]) if part.components > 1 else 1
        first += shapes.shape[1]
    shown = {score: match for score, match in matched.items() if score not in fit.negligible}
    truth = pd.Series(
        {f"{a}, {b}": s * t * drawn.correlation[i, j] for a, (i, s) in shown.items() for b, (j, t) in shown.items()},
        dtype=float,
    )
    usual, wide = (fit.intervals(level).filter(like="_correlation", axis=0).droplevel(0) for level in (0.95, 0.999))
    table = usual[["estimate", "lower", "upper"]].join(truth.rename("truth"), how="inner").rename_axis("term")
    missed = ~table.truth.between(wide.lower[table.index], wide.upper[table.index])
    far = (table.estimate - table.truth).abs() > _FAR
    return table.assign(covers=table.truth.between(table.lower, table.upper), gross=missed & far)


def _absurd_counts(fit: Fit, design: Design, drawn: Sample) -> bool:
    """For the fitted subjects, and in time also for the same subjects with no history at all."""
    true, tables = drawn.rates.sum(1), [fit.expected_events(drawn.events)]
    if design.dimension == 1 and design.outliers == "none":  # one wide outlier can hold most of the true total
        tables.append(fit.expected_events(drawn.events, history_until=0))
    totals = [table.expected.sum() / true.sum() for table in tables]
    limits = [np.median(table.upper / (true + 5)) for table in tables]
    return not (np.abs(np.log(totals)).max() < np.log(_COUNT_FACTOR) and np.max(limits) < _LIMIT_FACTOR)
