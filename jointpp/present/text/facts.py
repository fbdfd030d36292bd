"""The lines at the head of the summary, which say what was fitted to what, and how."""

from jointpp.errors import counted
from jointpp.fitting.specification.calls import fit_call
from jointpp.inference.uncertainty import has_replicates
from jointpp.present.text.assumptions import corrections
from jointpp.present.text.units import listing
from jointpp.questions.record import Record
from jointpp.questions.results import Results

_CHOSEN_BY = {"auto": "chosen automatically", "cv": "chosen by cross-validation", "user": "as given"}


def facts_of(fit: Results) -> dict[str, str]:
    """Return a line on each of the data, the model and how it was fitted."""
    model, labels, record = fit.model, fit.labels, fit.solution.record
    what = f"{labels.response_axis} against" if labels.responses else "events at"
    smoothing = ", ".join(f"{curve} {xi:.3g}" for curve, xi in record.smoothing.items())
    windows = f", each {labels.subject_noun} within its own window" if record.watched or record.has_ends else ""
    lines = {
        "Data": f"{what} {labels.point_axis}, by {labels.subject}",
        "Counts": _counts_line(fit),
        "Domain": f"{model.basis.domain}{windows}",
        "Basis": f"{type(model.basis).__name__}({model.basis.extra_repr()}), {model.basis.size} functions",
        "Model": _model_line(fit, record),
        "Assumes": corrections(fit, model.responses),
        "Formula": _formula_line(record.request.get("formula")),
        "Smoothing": smoothing and f"{smoothing} ({_CHOSEN_BY[record.smoothing_chosen_by]})",
        "Fit": f"{'converged' if fit.converged else 'did NOT converge'}; objective {fit.objective:.4f}, log-likelihood "
        f"{fit.log_likelihood:.2f}, AIC {fit.aic:.1f}; reached by {record.starts_at_best} of "
        f"{counted(record.starts, 'start')}",
        "Errors": _errors_line(fit),
        "Mended": "; then ".join(step.change for step in record.steps),
        "Call": fit_call(fit.solution.arguments()) if record.steps else "",
        "Notes": " ".join(record.notes),
    }
    return {name: line for name, line in lines.items() if line}


def _formula_line(formula: str | dict[str, str] | None) -> str:
    by_part = formula if isinstance(formula, dict) else {} if formula is None else {"every part": formula}
    return "; ".join(f"{part}: {text or 'no covariates'}" for part, text in by_part.items())


def _counts_line(fit: Results) -> str:
    counts, noun = fit.counts, fit.labels.noun
    kinds = {
        "scheduled_visits": "scheduled",
        "missing_responses": "missing responses" if fit.labels.listed else "with a missing response",
        "repeated_measurements": "repeated",
        "censored_responses": "censored",
    }
    details = ", ".join(f"{counts[kind]:,} {words}" for kind, words in kinds.items() if kind in counts)
    endings = f", {counted(counts['terminal_events'], 'terminal event')}" if "terminal_events" in counts else ""
    if counts.get("interval_censored"):
        endings += f" ({counts['interval_censored']:,} known only within an interval)"
    if "gaps_in_time_at_risk" in counts:
        endings += f", {counted(counts['gaps_in_time_at_risk'], 'gap')} in the time at risk"
    return (
        f"{counted(counts['subjects'], fit.labels.subject_noun)} "
        f"({counts['subjects_without_events']:,} without {fit.labels.nouns}), "
        f"{counted(counts['events'], noun)} ({details}){endings}"
    )


def _model_line(fit: Results, record: Record) -> str:
    model, detail = fit.model, fit.model.latent.describe()
    scored = [part for part in model.parts if part.names.score_symbol]
    counts = [f"{part.components} {part.names.label or part.names.kind}" for part in scored if part.scores.learned]
    fixed = [part for part in scored if not part.scores.learned]
    shapes = [f"a random {part.components} for {part.names.label or 'the ' + part.names.kind}" for part in fixed]
    families = {part.column(fit.labels): type(part.family).__name__ for part in model.measured}
    kinds = set(families.values())
    words = [
        *([f"{listing(counts, 'and')} components"] if counts else []),
        *shapes,
        f"{type(model.latent).__name__} scores" + (f" ({detail})" if detail else ""),
        *([f"{kinds.pop()} responses"] if len(kinds) == 1 else [f"{kind} {name}" for name, kind in families.items()]),
    ]
    if len(families) > 1:
        words.append("noise independent between responses given the scores")
    if model.layout.varying:
        carried = f", carried forward between {fit.labels.nouns}" if model.basis.domain.dimension == 1 else ""
        words.append(f"varying {' and '.join(covariate.name for covariate in model.layout.varying)}{carried}")
    if model.maps:
        kind = "a calendar" if len(fit.labels.point) == 1 else "a map"
        words.append(f"{kind} of {' and '.join(layer.name for layer in model.maps)}")
    if memory := record.request["memory"]:
        states = {"gap": f"the gap since the last {fit.labels.noun}", "last": "the last reading"}
        words.append(f"a rate that depends on {' and '.join(states[kind] for kind in memory)}")
    if model.intensity is not None and model.intensity.links:
        words.append(
            "a rate that follows "
            f"{' and '.join(model.part(link.source).column(fit.labels) for link in model.intensity.links)}"
        )
    if flares := [effect for part in model.responses for effect in part.flares]:
        by = " and ".join(dict.fromkeys(column for effect in flares for column in effect.columns))
        words.append(f"a shift at unplanned {fit.labels.nouns}" + (f" that differs by {by}" if by else ""))
    if model.terminals:
        words.append(f"a hazard of {' and of '.join(part.wording(fit.labels).outcome for part in model.terminals)}")
        if record.late_entry:
            words.append(
                "allowing for survival until entry"
                if model.truncated
                else "all conditional on having survived to enter"
            )
    return ", ".join([*words, "cross-covariance fixed at 0"] if model.independent else words)


def _errors_line(fit: Results) -> str:
    labels, subjects = fit.labels, fit.counts["subjects"]
    if fit.solution.uncertainty().method == "observed":
        reason = "too few for a sandwich" if has_replicates(fit.model, subjects) else "no replicates for a sandwich"
        return f"from the model's observed information ({counted(subjects, labels.subject_noun)}: {reason})"
    line = f"sandwich, with {labels.subject_nouns} as the independent units"
    if labels.cluster:
        line = f"sandwich, with the {fit.counts['clusters']:,} clusters of {labels.cluster} as the independent units"
    if labels.sampling_weights:
        size = fit.solution.record.size
        line += f"; weighted by {labels.sampling_weights}, which leaves an effective sample size of {size:,.0f}"
    return line
