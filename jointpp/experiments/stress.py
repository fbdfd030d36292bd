"""Default fits to random designs, with their gross errors counted by kind."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from jointpp.api.fit import Fit
from jointpp.errors import InputError, check_count
from jointpp.experiments import outcomes
from jointpp.experiments.designs import RandomDesign, Sample, sample
from jointpp.experiments.study import Fitter, Study
from jointpp.model.basis import Mesh
from jointpp.model.families.discrete import Binomial
from jointpp.model.latent import StudentT
from jointpp.model.parts.part import Part

KINDS = ["crash", "refusal", "no_convergence", "correlation", "score_mean", "expected_count", "effect"]
# A correlation is grossly wrong if it is this far from the truth, and so far outside its interval that chance would
# do that to this share of fits.
_FAR, _CHANCE = 0.3, 0.001
_OFF_CENTRE = 0.5  # standard deviations, for the average score
_COUNT_FACTOR, _LIMIT_FACTOR = 3, 10  # for the total expected count, and for a typical subject's upper limit
_ASKED = 20  # subjects whose counts are predicted
_FALSE_EFFECT = 1e-4  # p-value
_VERTICES = 60


def stress(study: Study, replicates: int, replay: int | None = None) -> dict[str, pd.DataFrame]:
    """Count the gross errors in fits to random designs, or `replay` one. A silent error drew no warning."""
    study.refuse_choices()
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
    design = RandomDesign.draw(rng)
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
    design = RandomDesign.draw(rng)
    drawn = sample(design, rng)
    try:
        return _verdict(_fitted(fitter, design, drawn), design, drawn)
    except InputError:
        return {"refusal": True, "warnings": 1}
    except Exception:  # whatever it is, it is counted, and a replay shows it
        return {"crash": True, "warnings": 1}


def _fitted(fitter: Fitter, design: RandomDesign, drawn: Sample) -> Fit:
    """Fit with the options that the design calls for, such as Student-t scores for a far outlying subject."""
    events = drawn.events
    family = Binomial() if design.trials else None if design.kind == "normal" else outcomes.KINDS[design.kind][0]()
    return fitter(
        events,
        components=(design.fitted_components,) * 2,
        basis=Mesh(events.domain, _VERTICES) if design.mesh else None,
        latent=StudentT() if design.outliers == "shifted" else None,
        family={"z": family} if family is not None and design.responses > 1 else family,
        memory="gap" if design.rhythm else None,
        effect_curves="dose" if design.effect_curve else None,
    )


def _verdict(fit: Fit, design: RandomDesign, drawn: Sample) -> dict[str, Any]:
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
    """Return the correlations that the summary shows, beside their true values."""
    curves = fit.curves(drawn.places)
    by_part = zip(fit.model.parts, drawn.components, strict=False)
    mixing = block_diag(*(_in_true_scores(fit, part, shapes, curves, drawn.density) for part, shapes in by_part))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True).clip(min=1e-300)
    true, negligible = mixing @ drawn.correlation @ mixing.T, fit.negligible
    shown = [(at, name) for at, name in enumerate(fit.model.score_names) if mixing[at].any() and name not in negligible]
    truth = pd.Series({f"{a}, {b}": true[i, j] for i, a in shown for j, b in shown}, dtype=float)
    table = _rows(fit, 0.95)[["estimate", "lower", "upper"]].join(truth.rename("truth"), how="inner")
    table = table.rename_axis("term")
    wide = _rows(fit, 1 - _CHANCE / max(len(table), 1))
    missed = ~table.truth.between(wide.lower[table.index], wide.upper[table.index])
    far = (table.estimate - table.truth).abs() > _FAR
    return table.assign(covers=table.truth.between(table.lower, table.upper), gross=missed & far)


def _rows(fit: Fit, level: float) -> pd.DataFrame:
    return fit.intervals(level).filter(like="_correlation", axis=0).droplevel(0)


def _in_true_scores(fit: Fit, part: Part, true: np.ndarray, curves: pd.DataFrame, density: np.ndarray) -> np.ndarray:
    """Which of the true scores each fitted one stands for, (fitted, true). A row of zeros is a spare component.

    They are matched where the events are, and a lone component must find its sign by itself. Without data all over the
    domain, nothing tells how two true components share its variance. They are then regressed on the fitted ones.
    """
    shapes = curves[part.names.component_curves(part.scores.width)].to_numpy()
    fitted = shapes * fit.score_sd[part.score_names].to_numpy()
    overlap, root = fitted.T * density @ true, np.sqrt(density)[:, None]
    if part.support is not None and true.shape[1] > 1:
        return np.linalg.lstsq(root * fitted, root * true)[0]
    matched, pairs = np.zeros_like(overlap), linear_sum_assignment(np.abs(overlap), maximize=True)
    matched[pairs] = np.sign(overlap[pairs]) if part.scores.width > 1 else 1
    return matched


def _absurd_counts(fit: Fit, design: RandomDesign, drawn: Sample) -> bool:
    """Judge the expected counts of some fitted subjects, and in time also of the same ones with no history."""
    asked = np.arange(design.subjects // 50 + 1, design.subjects)[:_ASKED]  # the outliers come first
    events, true = drawn.events.select(asked), drawn.rates[asked].sum(1)
    tables = [fit.expected_events(events)]
    if design.dimension == 1:
        tables.append(fit.expected_events(events, history_until=0))
    totals = [table.expected.sum() / true.sum() for table in tables]
    limits = [np.median(table.upper / (true + 5)) for table in tables]
    return not (np.abs(np.log(totals)).max() < np.log(_COUNT_FACTOR) and np.max(limits) < _LIMIT_FACTOR)
