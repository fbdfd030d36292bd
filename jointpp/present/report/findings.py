"""The report's own sentences: whether the points are informative, and what each score means."""

from collections.abc import Iterator

import numpy as np

from jointpp.inference.pathways import pathways
from jointpp.inference.quantities import score_pairs
from jointpp.present.plots.naming import component_of
from jointpp.present.text.bias import describe_place, well_observed
from jointpp.present.text.relations import clear_total_relation, held_fixed, reading_effects
from jointpp.present.text.tables import meaningful_pairs
from jointpp.present.text.units import Units, listing, p_phrase, place
from jointpp.questions.results import Results

_MOST = 3  # relations told in words
_WEAK = 0.2  # correlation


def timing(fit: Results) -> str:
    return "timing" if len(fit.labels.point) == 1 else "location"


def headline(fit: Results) -> tuple[str, str]:
    """Whether the points are informative, and the evidence."""
    name, aspect, noun = listing(fit.labels.responses, "and"), timing(fit), fit.labels.nouns
    people = fit.labels.subject_nouns
    if not fit.converged:
        return "The fit did not converge.", "Nothing below can be relied on. The warnings say what to try."
    if not (fit.model.intensity and fit.model.responses):
        return f"An analysis of {fit.labels.response_axis or 'the rate of ' + noun}.", ""
    shifts = [test.p_value for (_, term), test in fit.solution.term_tests().items() if term.role == "unplanned"]
    if shifts and (p_value := min(shifts) * len(shifts)) < 0.05:
        return (
            f"The {aspect} of {noun} is informative about {name}.",
            f"What is measured at unplanned {noun} differs from that at planned ones ({p_phrase(p_value)}). "
            "An analysis that ignores this is biased.",
        )
    if (test := fit.solution.test) is None:
        side = "response" if fit.components[0] else "intensity"
        return f"This fit cannot say whether the {aspect} of {noun} is informative.", f"It has no {side} components."
    evidence = f"a test of no relation between them gives {p_phrase(test.p_value)}"
    if test.p_value < 0.05 and fit.model.intensity.links:
        return (
            f"The {aspect} of {noun} is informative about {name}.",
            f"The rate of {noun} follows {name}: {evidence}. An analysis of {name} that ignores this is biased.",
        )
    recalled = [row.p_value for row in reading_effects(fit).values()]
    if test.p_value >= 0.05 and min(recalled, default=1) * len(recalled or [1]) < 0.05:
        return (
            f"The {aspect} of {noun} depends on the last reading of {name}.",
            f"Beyond that, the patterns of {noun} and the values of {name} may be unrelated: {evidence}.",
        )
    if held_fixed(fit) and test.p_value < 0.05 and not clear_total_relation(fit):
        return (
            f"The {aspect} of {noun} depends on the last reading of {name}.",
            f"Across {people}, the patterns of {noun} and the values of {name} are related only "
            f"{held_fixed(fit)}: {evidence}. "
            f"In all, those with more {noun} do not clearly differ in {name}.",
        )
    if test.p_value >= 0.05:
        return (
            f"There is no clear evidence that the {aspect} of {noun} is informative about {name}.",
            f"Across {people}, the patterns of {noun} and the values of {name} may be unrelated: {evidence}. "
            "That does not rule out a relation too weak for these data to show.",
        )
    return (
        f"The {aspect} of {noun} is informative about {name}.",
        f"{people.capitalize()} with different patterns of {noun} also differ in {name}: {evidence}. "
        f"An analysis of {name} that ignores this can be biased. It is an association, and says nothing of cause.",
    )


def relations(fit: Results) -> list[str]:
    """The strongest correlations of a u with a v whose intervals exclude zero, if the test finds any relation."""
    if not fit.converged or fit.model.independent or fit.independence_test().p_value >= 0.05:
        return []
    names, pairs = fit.model.score_names, score_pairs(fit.model)["cross_correlation"]
    table = fit.intervals().loc["cross_correlation"].assign(pair=pairs)
    clear = table[meaningful_pairs(fit, "cross_correlation") & (table.p_value < 0.05) & (table.estimate.abs() > _WEAK)]
    people, sentences = fit.labels.subject_nouns, []
    lead = f"{held_fixed(fit).capitalize()}, {people}" if held_fixed(fit) else people.capitalize()
    for row in clear.sort_values("estimate", key=abs, ascending=False).head(_MOST).itertuples():
        u, v = (names[at] for at in row.pair)
        sentences.append(
            f"{lead} with {describe(fit, u, 1)} tend to have {describe(fit, v, np.sign(row.estimate)).rstrip(',')} "
            f"({u} and {v}: correlation {row.estimate:.2f}, 95% interval {row.lower:.2f} to {row.upper:.2f})."
        )
    return sentences or ["No single pair of components stands out."]


def pathway_sentences(fit: Results) -> Iterator[str]:
    axes = dict(zip(fit.labels.responses, fit.labels.response_axes, strict=True))
    for name, sd, through_reading, through_scores in pathways(fit.model, fit.labels.responses):
        effect = reading_effects(fit)[name]
        yield (
            f"{fit.labels.subject_nouns.capitalize()} whose {axes[name]} runs one standard deviation ({sd:.2g}) higher "
            f"have {np.exp(through_reading + through_scores):.2f} times the rate of {fit.labels.nouns}: a factor of "
            f"{np.exp(through_reading):.2f} goes through the last reading (95% interval "
            f"{np.exp(effect.lower * sd):.2f} to {np.exp(effect.upper * sd):.2f}), and "
            f"{np.exp(through_scores):.2f} through the scores."
        )


def describe(fit: Results, score: str, sign: float) -> str:
    """What a high (or, with a negative sign, low) score does, from its component's shape where most data are."""
    part, curve = component_of(fit, score)
    points, name = well_observed(fit, part.name), Units.of(part, fit.labels).name
    middle, upper = fit.bands(points)[[curve, f"{curve}_upper"]].to_numpy().T
    noun = fit.labels.nouns
    values, clear = sign * middle, np.abs(middle) > upper - middle
    up, down = (f"more {noun}", f"fewer {noun}") if part is fit.model.intensity else (f"higher {name}", f"lower {name}")

    def where(direction: int) -> str:
        """Around the stretch, or the place, where the component is furthest in this direction."""
        strength = direction * values
        if points.ndim == 2:
            return f"around {describe_place(fit, points[strength.argmax()])}"
        weak = np.flatnonzero(strength < strength.max() / 2)
        first = weak[weak < strength.argmax()].max(initial=-1) + 1
        last = weak[weak > strength.argmax()].min(initial=len(points)) - 1
        if last == len(points) - 1:
            return f"after {describe_place(fit, points[first])}"
        if not first:
            return f"before {describe_place(fit, points[last])}"
        return f"at {describe_place(fit, points[first])} to {place(points[last], fit.model.basis.domain.measure)}"

    main = 1 if values.max() >= -values.min() else -1
    first, second = (up, down) if main > 0 else (down, up)
    against = -main * values / np.abs(values).max()
    if (against[clear] > 0.3).any():
        return f"{first} {where(main)} and {second} {where(-main)}"
    weakest = against.max() if points.ndim == 1 else np.quantile(against, 0.9)  # a map has its odd corners
    return f"{first} throughout" if weakest < -0.4 else f"{first}, mostly {where(main)},"
