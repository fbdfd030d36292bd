"""Put every question to fits of crossed studies, and count the answers that are faulty."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit, load
from jointpp.data.events import Events
from jointpp.errors import InputError, check_count
from jointpp.experiments.crossed.drawing import drawn_tables, true_answers
from jointpp.experiments.crossed.features import Features
from jointpp.experiments.study import Fitter, Study
from jointpp.questions.means import why_no_mean

KINDS = ["crash", "refusal", "no convergence", "not finite", "limits", "far from the truth", "reloading", "recoding"]
_FAR = 5  # standard errors
_MOVED, _WIDENED = 0.1, 0.1  # by recoding: in standard errors, and as a share of the standard error
_ASKED = 0.5  # the point at which the truth is known

Fault = tuple[str, str]  # its kind, and what was found
Questions = dict[str, Callable[[Fit], Any]]


def crossed(study: Study, replicates: int, replay: int | None = None) -> dict[str, pd.DataFrame]:
    """Count the draws with each kind of fault, or `replay` one to see its features and what is wrong."""
    study.refuse_choices()
    if replay is not None:
        rng = study.rng({}, check_count("experiment.replay", replay, 0))
        features = Features.draw(rng)
        with warnings.catch_warnings(action="ignore"):
            rows = [("features", str(features)), *faults(study.fit, features, rng)]
        return {"replay": pd.DataFrame(rows, columns=["kind", "found"])}
    found = study.run(_counted, replicates)[KINDS].rename_axis("draw") > 0
    counts = found.assign(any=found.any(axis=1)).sum().rename_axis("kind")
    return {"crossed": counts.to_frame("draws"), "faulty_draws": found[found.any(axis=1)]}


def _counted(fitter: Fitter, rng: np.random.Generator) -> dict[str, float]:
    kinds = [kind for kind, _ in faults(fitter, Features.draw(rng), rng)]
    return {kind: kinds.count(kind) for kind in KINDS}


def faults(fitter: Fitter, features: Features, rng: np.random.Generator) -> list[Fault]:
    """Draw a study with these features, and return whatever is wrong with its answers."""
    tables, found = drawn_tables(features, rng), list[Fault]()

    def attempt(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # whatever it is, it is counted
            found.append(("refusal" if isinstance(error, InputError) else "crash", f"{name}: {error!r}"))
            return None

    def fitted(events: Callable[[Features], Events]) -> Fit:
        read = events(features)
        return fitter(read, **features.arguments(read))

    if (fit := attempt("fit", fitted, tables.events)) is None:
        return found
    if not fit.converged:
        return [("no convergence", fit.warnings[0])]
    of_population = _of_population(fit, features)
    questions = of_population | _of_the_model(fit, features)
    answers = {name: answer for name, ask in questions.items() if (answer := attempt(name, ask, fit)) is not None}
    found += [*_flaws(answers), *_against_truth(answers, features, rng)]

    versions = {
        "reloading": attempt("saving", _reloaded, fit),
        "recoding": attempt("recoding", fitted, tables.recoded(rng).events),
    }
    for kind, other in versions.items():
        for name in (name for name in of_population if other is not None and name in answers):
            if (again := attempt(f"{name} after {kind}", questions[name], other)) is not None:
                moved = ((again.estimate - answers[name].estimate).abs() / answers[name].se).max()
                widened = (again.se / answers[name].se - 1).abs().max()
                if moved > _MOVED or widened > _WIDENED:
                    found.append((kind, f"{name} moved by {moved:.2f} errors, and its error by {widened:.0%}"))
    return found


def _point(features: Features) -> list[Any]:
    return [(_ASKED, 0.5) if features.in_plane else _ASKED]


def _of_population(fit: Fit, features: Features) -> Questions:
    """Return the questions whose answers must not depend on how the study is coded."""
    at, arms, questions = _point(features), {"arm": ["a", "b"]}, Questions()
    if not why_no_mean(fit.model, fit.model.responses[0]):
        questions["means"] = lambda fit: fit.means(at, arms, "y")
        questions["contrasts"] = lambda fit: fit.contrasts(arms, of="y")
        if features.causes:
            questions["survivors"] = lambda fit: fit.means(at, of="y", survivors=True)
        if not features.in_plane and features.scheduled != "all":
            questions["slopes"] = lambda fit: fit.means(at, of="y", derivative=1)
    if features.logged and not features.student:
        questions["original"] = lambda fit: fit.means(at, of="y", original=True)
    if fit.model.intensity is not None and not why_no_mean(fit.model, fit.model.intensity):
        questions["rate"] = lambda fit: fit.means(at, of="intensity")
    if features.causes:
        questions["survival"] = lambda fit: fit.means(at, arms, "terminal")
    return questions


def _of_the_model(fit: Fit, features: Features) -> Questions:
    at, events = _point(features), fit.solution.fitted_events()
    throughout = slice(None) if features.in_plane else np.ptp(events.spans(), axis=1) == 1
    few, past = events.select(events.subjects[throughout][:3]), None if features.in_plane else 0.3
    questions: Questions = {
        "effects": lambda fit: fit.effects,
        "total_effects": lambda fit: fit.total_effects,
        "term_tests": Fit.term_tests,
        "associations": Fit.associations,
        "smooths": Fit.smooths,
        "random_effects": Fit.random_effects,
        "summary": Fit.summary,
        "findings": Fit.findings,
        "simulate": Fit.simulate,
        "bootstrap": lambda fit: fit.bootstrap(2),
        "bands": lambda fit: fit.bands(at),
        "group_means": lambda fit: fit.group_means("arm", at),
        "compare_means": lambda fit: fit.compare_means(at),
        "covariance_surface": lambda fit: fit.covariance_surface(at),
        "from_model": lambda fit: Fit.from_model(fit.model, events, polish=False),
        "predict": lambda fit: fit.predict(few, at, past),
    }
    if not why_no_mean(fit.model, fit.model.responses[0]):
        questions["totals"] = lambda fit: fit.totals(few)
    if fit.model.intensity is not None:
        questions["expected_events"] = lambda fit: fit.expected_events(few, history_until=past)
        if not features.in_plane:
            questions["validate counts"] = lambda fit: fit.validate(past, 0.7, few, of="intensity")
        if not why_no_mean(fit.model, fit.model.responses[0], "log" if features.logged else None):
            questions["expected_sums"] = lambda fit: fit.expected_sums(few, history_until=past)
            if not features.flares:
                questions["sensitivity"] = lambda fit: fit.sensitivity([0.2], points=at, of="y")
    if features.reported:
        questions["report"] = _reported
    if features.causes:
        questions["forecast of survival"] = lambda fit: fit.survival(few, at, past)
        questions["validate"] = lambda fit: fit.validate(past, 0.7)
    return questions


def _reloaded(fit: Fit) -> Fit:
    with tempfile.TemporaryDirectory() as folder:
        return load(fit.save(Path(folder) / "fit.safetensors"))


def _reported(fit: Fit) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return fit.report(Path(folder) / "report.html").read_text(encoding="utf-8")


def _flaws(answers: dict[str, Any]) -> Iterator[Fault]:
    for name, answer in answers.items():
        if isinstance(answer, pd.DataFrame):
            table = answer.select_dtypes("number")
            if not np.isfinite(table.to_numpy(float)).all():
                yield "not finite", name
            elif "estimate" in table and not table.estimate.between(table.lower - 1e-9, table.upper + 1e-9).all():
                yield "limits", name


def _against_truth(answers: dict[str, Any], features: Features, rng: np.random.Generator) -> Iterator[Fault]:
    for name, truth in zip(("means", "survival"), true_answers(features, "b", _ASKED, rng), strict=True):
        if name in answers and abs((row := answers[name].iloc[-1]).estimate - truth) > _FAR * row.se:
            yield "far from the truth", f"{name}: {row.estimate:.3g} (se {row.se:.2g}) for {truth:.3g}"
