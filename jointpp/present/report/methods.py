"""The methods paragraph: the model as it was fitted, in words for a paper, and the call that fits it again."""

from collections.abc import Iterator
from importlib.metadata import version

from jointpp.errors import counted
from jointpp.fitting.specification.calls import arguments_as_code, fit_call
from jointpp.model import families
from jointpp.model.basis import BSpline, Mesh, Radial, TensorBSpline
from jointpp.model.latent import StudentT
from jointpp.model.parts.part import Part
from jointpp.model.terms.linear import Offset
from jointpp.present.report.answer import Answer
from jointpp.present.report.opening import Opening
from jointpp.present.text.units import listing
from jointpp.questions.results import Results

_LONGEST = 1000  # characters of a basis that is written out; a mesh may list every vertex
_FAMILIES: dict[type, str] = {
    families.Normal: "normal errors",
    families.StudentNoise: "Student-t errors",
    families.Bernoulli: "a Bernoulli distribution and a logit link",
    families.Binomial: "a binomial distribution and a logit link",
    families.Ordinal: "proportional odds",
    families.Poisson: "a Poisson distribution and a log link",
    families.NegativeBinomial: "a negative binomial distribution and a log link",
    families.Gamma: "a gamma distribution and a log link",
    families.Tweedie: "a Tweedie distribution and a log link",
}
_BASES: dict[type, str] = {
    BSpline: "B-splines",
    TensorBSpline: "tensor-product B-splines",
    Radial: "Gaussian radial kernels",
    Mesh: "finite elements on a triangular mesh",
}
_LINKS = {
    "value": "the current underlying value of {}",
    "slope": "the current slope of {}",
    "area": "the running mean of {}",
    "rate": "the {subject}'s own log rate of {events}",
}
_SMOOTHING = {
    "auto": "chosen by approximate marginal likelihood",
    "cv": "chosen by cross-validation",
    "user": "fixed in advance",
}


def methods(fit: Results, first: Opening) -> str:
    """Return the paragraph."""
    sentences = [*_data(fit), *(text for part in fit.model.parts for text in _part(fit, part))]
    sentences += [*_random_effects(fit), *_estimation(fit), *filter(None, [first.method])]
    sentences += [*(_estimand(first.answer) if first.answer else ()), *_checks(fit)]
    sentences.append(
        f"The analysis used jointpp {version('jointpp')}, which extends the model of Gervini and Baur (2017, Joint "
        "models for grid point and response processes in longitudinal and functional data, arXiv:1705.06259)."
    )
    return " ".join(sentences)


def code(fit: Results, question: str) -> str:
    """Return the Python that fits the same model to `events` and asks the question, unless it was built by hand."""
    if fit.solution.record.beyond_fit:
        return ""
    arguments = fit.solution.arguments()
    call, basis = fit_call(arguments), arguments_as_code({"basis": arguments["basis"]})
    if len(basis) > _LONGEST:
        call = call.replace(basis, "basis=fit.model.basis") + "  # with the basis of this report's fit"
    return f"import jointpp as jp\n\nfit = {call}\n{question}".rstrip()


def _data(fit: Results) -> Iterator[str]:
    model, labels, counts = fit.model, fit.labels, fit.counts
    whose = f" of {counted(counts['subjects'], labels.subject_noun)}" if counts["subjects"] > 1 else ""
    if len(model.parts) > 1:
        kind = "a joint model"
    elif model.intensity is not None:
        kind = "a point process model"
    else:
        kind = "a mixed model" if model.score_names or model.parts[0].random_intercepts else "a regression model"
    yield f"We analysed {counted(counts['events'], labels.noun)}{whose} with {kind}."
    aspect = "times" if len(labels.point) == 1 else "places"
    if model.intensity is None:
        yield f"The {aspect} of the {labels.nouns} were taken as fixed by design."
    elif counts["scheduled_visits"]:
        yield f"The {counts['scheduled_visits']:,} planned {labels.nouns} were taken as fixed by design."


def _part(fit: Results, part: Part) -> Iterator[str]:
    labels, words = fit.labels, part.wording(fit.labels)
    if part.ends_follow_up:
        lead = f"The log of the {'cause-specific ' if len(fit.model.terminals) > 1 else ''}{words.mean} had"
    elif part is fit.model.intensity:
        has_memory = bool(fit.solution.record.request["memory"])
        process = "recurrent-event process" if has_memory else "Poisson process"
        given = ", given any random effects," if part.scores.width else ""
        which = "unplanned " if fit.counts["scheduled_visits"] else ""
        lead = f"The {which}{labels.nouns}{given} followed a {process} whose log rate had"
    else:
        family = _FAMILIES.get(type(part.family), f"the family {type(part.family).__name__}")
        fixed = [f"{name} {value:g}" for name in ("df", "power") if (value := getattr(part.family, name, None))]
        lead = f"We modelled {words.outcome} with {family}{''.join(f' ({text})' for text in fixed)}. Its predictor had"
    yield f"{lead} {listing(list(_terms(fit, part)), 'and')}."
    if part.links:
        nouns = {"subject": labels.subject_noun, "events": labels.nouns}
        sources = [fit.model.part(link.source).wording(labels).predictor for link in part.links]
        links = [_LINKS[link.kind].format(source, **nouns) for link, source in zip(part.links, sources, strict=True)]
        yield f"It also depended linearly on {listing(links, 'and')}."
    if part.limits:
        yield "Values beyond a limit of detection counted as censored."


def _terms(fit: Results, part: Part) -> Iterator[str]:
    labels = fit.labels
    point = listing(labels.point, "and")
    yield f"a smooth function of {point}" if part.mean.smooth else "an intercept"
    curved = [curve.effect for curve in part.effect_curves.values()]
    constant = [effect for effect in part.effects if effect.role == "covariate" and effect not in curved]
    if names := list(dict.fromkeys(effect.term.name() for effect in constant)):
        yield f"fixed effects ({', '.join(names)})"
    for name in dict.fromkeys(effect.term.name() for effect in curved):
        yield f"an effect of {name} that changed smoothly with {point}"
    for smooth in dict.fromkeys(smooth.effect.term for smooth in part.smooths):
        first, *levels = (factor.variable for factor in smooth.factors)
        yield f"a smooth function of {first}" + "".join(f" for each {name}" for name in levels)
    yield from (f"the known term {term.name}" for term in part.each_term() if isinstance(term, Offset))
    if part.flares:
        by = list(dict.fromkeys(column for effect in part.flares for column in effect.columns))
        yield f"a shift at unplanned {labels.nouns}" + (f" that differed by {listing(by, 'and')}" if by else "")
    if part is fit.model.intensity:
        pasts = {"gap": f"a smooth function of the time since the last {labels.noun}", "last": "the last reading"}
        yield from (pasts[kind] for kind in fit.solution.record.request["memory"])
    for term in part.random_intercepts:
        yield f"a random intercept for each {term.grouping} ({len(term.levels):,} levels)"
    if part.name in fit.solution.record.saturated:
        yield f"random effects that left the covariance between {labels.nouns} unstructured"
    elif part.scores.width:
        shapes = {"level": "a random intercept", "line": "a random intercept and slope"}
        learned = f"random scores on {counted(part.scores.width, 'functional principal component')}"
        yield f"{shapes.get(str(part.components), learned)} for each {labels.subject_noun}"


def _random_effects(fit: Results) -> Iterator[str]:
    model, labels, record = fit.model, fit.labels, fit.solution.record
    if model.score_names:
        law = "normal" if model.gaussians == 1 else f"distributed as {type(model.latent).__name__}"
        law = f"Student-t ({model.latent.describe()})" if isinstance(model.latent, StudentT) else law
        jointly = "jointly " if len(model.score_names) > 1 else ""
        tied = ""
        if sum(bool(part.scores.width) for part in model.parts) > 1:
            apart = model.independent and model.intensity is not None and model.intensity.scores.width
            tied = (
                ", with no correlation between the rate and the responses"
                if apart
                else ", and correlated between the outcomes"
            )
        yield f"Each {labels.subject_noun}'s random effects were {jointly}{law}{tied}."
    if len(model.responses) > 1:
        yield "Given the random effects, the responses were independent."
    if model.layout.varying and len(labels.point) == 1:
        names = listing([covariate.name for covariate in model.layout.varying], "and")
        yield f"Recorded values of {names} were carried forward."
    if fit.counts.get("interval_censored"):
        yield f"Of the terminal events, {fit.counts['interval_censored']:,} were interval-censored."
    if model.terminals and model.truncated:
        yield "Late entry was treated as left truncation, by conditioning on survival to entry."
    elif model.terminals and record.late_entry:
        yield f"Each {labels.subject_noun} was at risk from entry, so the estimates are of those who survived to it."
    if model.responses and len(labels.point) == 1:
        other = "Any other loss to follow-up" if model.terminals else "Loss to follow-up"
        yield f"{other}, and any missing value, was taken to be at random given the observed data."


def _estimation(fit: Results) -> Iterator[str]:
    model, labels, record, counts = fit.model, fit.labels, fit.solution.record, fit.counts
    if any(part.mean.smooth or part in model.shaped or part.effect_curves for part in model.parts):
        basis = _BASES.get(type(model.basis), f"functions of the basis {type(model.basis).__name__}")
        yield (
            f"Smooth functions of {listing(labels.point, 'and')} were penalised combinations of {model.basis.size} "
            f"{basis}, with smoothing {_SMOOTHING[record.smoothing_chosen_by]}."
        )
    integrated = ""
    if model.score_names and (
        model.processes or not all(part.family.quadratic and not part.limits for part in model.measured)
    ):
        method = "Laplace's" if all(part.concave for part in model.measured) else "a variational"
        integrated = f", with {method} approximation to the integral over the random effects"
    if record.beyond_fit:
        yield "The model was built by hand from the package's modules."
    has_prior = record.weak_prior and not model.independent and 0 < model.sides[0].stop < model.sides[1].stop
    is_penalised = record.smoothing or has_prior or any(part.links for part in model.parts)
    outcome = "" if fit.converged else ", and did not converge"
    yield f"The model was fitted by {'penalised ' if is_penalised else ''}maximum likelihood{integrated}{outcome}."
    if has_prior:
        yield "A weak prior kept the correlations between the rate and the responses away from ±1."
    yield from record.fit_notes
    if labels.sampling_weights:
        size = f"{record.size:,.0f}"
        yield f"Each {labels.subject_noun} was weighted by {labels.sampling_weights} (effective sample size {size})."
    if fit.solution.uncertainty().method == "observed":
        errors = "the observed information"
    else:
        units = f"the {counts['clusters']:,} clusters of {labels.cluster}" if labels.cluster else labels.subject_nouns
        errors = f"a sandwich estimator with a small-sample correction and {units} as the independent units"
    yield f"Standard errors came from {errors}, and 95% intervals and two-sided p-values from Student's t."


def _estimand(answer: Answer) -> Iterator[str]:
    asked, labels = answer.asked, answer.fit.labels
    text = f"We estimated the {answer.quantity} {answer.when()}"
    if answer.fit.counts["subjects"] > 1:
        text += f" by averaging the model's predictions over all {labels.subject_nouns}"
        text += " who would still be free of a terminal event" if asked.survivors else ""
    if len(asked.groups) > 1:
        compared = (
            f"{'ratios' if answer.is_ratio else 'differences'}{'' if asked.since is None else ' of their changes'}"
        )
        text += (
            f", with {listing(list(asked.by), 'and')} set to each value in turn, and compared the groups by {compared}"
        )
    yield text + (", with no adjustment for multiple comparisons." if len(asked.groups) > 2 else ".")
    if answer.fit.model.terminals and not asked.part.ends_follow_up and not asked.survivors:
        yield "That estimand is hypothetical: it is the course that would be seen had no terminal event occurred."


def _checks(fit: Results) -> Iterator[str]:
    verdicts, steps = fit.solution.verdicts, fit.solution.record.steps
    if steps:
        changes = "; ".join(f"{step.change}, for the {step.check} check" for step in steps)
        yield f"The first model failed checks of fit, and was changed after seeing the data ({changes})."
        yield "The intervals do not allow for that selection."
    if failed := [name for name, verdict in verdicts.items() if not verdict.passed]:
        yield f"The model failed {len(failed)} of its {len(verdicts)} checks against the data ({', '.join(failed)})."
    elif verdicts:
        yield f"The model passed its {counted(len(verdicts), 'check')} against the data."
