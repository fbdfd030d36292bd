"""The summary: as sections of tables, as text, and as JSON."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from jointpp.errors import counted
from jointpp.estimation.selection import CURVES
from jointpp.results.cautions import negligible_scores

if TYPE_CHECKING:
    from jointpp.results.fit import Fit

_CHOSEN_BY = {"auto": "chosen automatically", "cv": "chosen by cross-validation", "user": "as given"}
_EFFECTIVELY_GAUSSIAN = 100


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def facts(fit: "Fit") -> dict[str, str]:
    """The data and the settings, a line each."""
    record, model, counts = fit._record, fit.model, fit.counts
    lines = {
        "Data": f"{record.labels.response_axis} against {record.labels.point_axis}, by {record.labels.subject}",
        "Counts": f"{counted(counts['subjects'], 'subject')} ({counts['subjects_without_events']:,} without events), "
        f"{counted(counts['events'], 'event')} ({counts['scheduled_visits']:,} scheduled, "
        f"{counts['missing_responses']:,} with a missing response)",
        "Domain": f"{model.basis.domain}" + (", each subject within its own window" if record.has_windows else ""),
        "Basis": f"{type(model.basis).__name__}({model.basis.extra_repr()}), {model.basis.size} functions",
        "Model": f"{fit.components[0]} intensity and {fit.components[1]} response components, {_scores(fit)}, "
        f"{type(model.response.family).__name__} responses" + (", cross-covariance fixed at 0" * model.independent),
        "Smoothing": ", ".join(f"{curve} {xi:.3g}" for curve, xi in zip(CURVES, fit.smoothing, strict=True))
        + f" ({_CHOSEN_BY[record.smoothing_chosen_by]})",
        "Fit": f"{'converged' if fit.converged else 'did NOT converge'}; objective {fit.objective:.4f}, log-likelihood "
        f"{fit.log_likelihood:.2f}; reached by {record.starts_at_best} of {counted(record.starts, 'start')}",
    }
    return lines | ({"Notes": " ".join(record.notes)} if record.notes else {})


def tables(fit: "Fit") -> dict[str, pd.DataFrame]:
    """The estimates with 95% intervals, formatted."""
    table, negligible, shown = fit.intervals(), negligible_scores(fit), {}
    groups = {quantity: rows.droplevel(0) for quantity, rows in table.groupby(level=0)}
    if "cross_covariance" in groups and not fit.model.independent:
        correlation, covariance = _formatted(groups["cross_correlation"], ".2f"), _formatted(groups["cross_covariance"])
        both = pd.concat([correlation.iloc[:, [0, 2, 3]], covariance], axis=1)
        both.columns = ["correlation", "95% interval", "p", "covariance", "se", "95% interval", "p"]
        both.loc[[bool(set(pair.split(", ")) & set(negligible)) for pair in both.index]] = "-"
        shown["How the points (u) and the responses (v) are related"] = both
    if "score_sd" in groups:
        shares = fit.variance_share.map("{:.0%}".format).mask(fit.variance_share.index.isin(fit.collapsed), "-")
        shown["Standard deviations of the scores"] = _formatted(groups["score_sd"]).assign(share=shares)
    for side, name in (("intensity", "the log intensity"), ("response", fit.labels.response_axis)):
        if f"{side}_effect" in groups:
            shown[f"Effects on {name}"] = _formatted(groups[f"{side}_effect"])
    if "parameter" in groups:
        shown["Other parameters"] = _formatted(groups["parameter"])
    if (weights := fit.weights()).min() < 0.5:
        lowest = weights.nsmallest(5).loc[lambda weight: weight < 0.5]
        shown["Most outlying subjects (1 is a typical weight)"] = lowest.map("{:.2g}".format).to_frame()
    return {title: rows.rename_axis(index=None) for title, rows in shown.items()}


def test_line(fit: "Fit") -> str | None:
    if not all(fit.components):
        return None
    test, shared = fit.independence_test(), fit.weights().nunique() > 1
    return (
        f"Test of {'no correlation' if shared else 'independence'} between points and responses: chi-squared "
        f"{test.statistic:.1f} on {test.df} df, {p_phrase(test.p_value)}."
        + (" The two sides still share each subject's weight, so they are not independent." if shared else "")
        + ("" if test.converged else " Its fit under the null hypothesis did NOT converge.")
    )


def text(fit: "Fit") -> Text:
    def wrapped(first: str, body: str) -> str:
        return textwrap.fill(
            body, 110, initial_indent=first, subsequent_indent=" " * len(first), break_long_words=False
        )

    parts = ["\n".join(wrapped(f"{name:<11}", line) for name, line in facts(fit).items())]
    parts += [wrapped("", line)] if (line := test_line(fit)) else []
    for title, rows in tables(fit).items():
        parts.append(title + "\n" + textwrap.indent(rows.map(" {}".format).to_string(), "  "))
    return Text("\n\n".join(parts + [wrapped("Warning: ", caution) for caution in fit.warnings]))


def document(fit: "Fit") -> dict[str, Any]:
    """What `summary.json` holds."""
    test = fit.independence_test()._asdict() if all(fit.components) else None
    return {
        "converged": fit.converged,
        "objective": fit.objective,
        "log_likelihood": fit.log_likelihood,
        **fit.counts,
        "components": fit.components,
        "smoothing": fit.smoothing,
        "cross_covariance": fit.cross_covariance.to_numpy().tolist(),
        "cross_correlation": fit.cross_correlation.to_numpy().tolist(),
        "standard_errors": fit.standard_errors().to_numpy().tolist(),
        "score_sd": fit.score_sd.to_dict(),
        "variance_share": fit.variance_share.to_dict(),
        "noise_sd": None if math.isnan(fit.noise_sd) else fit.noise_sd,
        "negligible_scores": negligible_scores(fit),
        "effects": fit.effects.reset_index().to_dict("records"),
        "independence_test": test,
        "notes": fit._record.notes,
        "warnings": fit.warnings,
    }


def p_phrase(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def _scores(fit: "Fit") -> str:
    latent = fit.model.latent
    detail = latent.extra_repr()
    if (df := latent.estimates().get("df")) is not None:
        detail = "effectively Gaussian" if df.item() > _EFFECTIVELY_GAUSSIAN else f"estimated df={df.item():.3g}"
    return f"{type(latent).__name__} scores" + (f" ({detail})" if detail else "")


def _formatted(rows: pd.DataFrame, spec: str | None = None) -> pd.DataFrame:
    """Each row has the decimals that show two digits of its standard error."""
    cells = []
    for estimate, se, lower, upper, p in rows.itertuples(index=False):
        plain = 1e-6 < se < 1e7 and abs(estimate) < 1e12
        own = spec or (f".{max(0, 1 - math.floor(math.log10(se)))}f" if plain else ".3g")
        shown = [f"{estimate:z{own}}", f"{se:{own}}", f"[{lower:z{own}}, {upper:z{own}}]"]
        cells.append([*shown, "<0.0001" if p < 1e-4 else f"{p:.2g}"])
    table = pd.DataFrame(cells, rows.index, ["estimate", "se", "95% interval", "p"])
    return table.drop(columns="p") if rows.p_value.isna().all() else table
