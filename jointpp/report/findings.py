"""The result in plain sentences, computed from the fit."""

from collections.abc import Iterator

import numpy as np

from jointpp.inference.pathways import pathways
from jointpp.inference.quantities import score_pairs
from jointpp.plot.naming import component_of, mean_axis
from jointpp.results.fit import Fit
from jointpp.results.summary import meaningful_pairs, p_phrase

_MOST = 4  # relations told in words


def headline(fit: Fit) -> tuple[str, str]:
    """The verdict, and the evidence for it."""
    name, timing = fit.labels.response_axis, "timing" if len(fit.labels.point) == 1 else "location"
    if not fit.converged:
        return "The fit did not converge.", "Nothing below can be relied on. The warnings say what to try."
    if not fit.cross_covariance.size:
        side = "response" if fit.components[0] else "intensity"
        return f"This fit cannot say whether the {timing} of events is informative.", f"It has no {side} components."
    test = fit.independence_test()
    evidence = f"a test of no relation between them gives {p_phrase(test.p_value)}"
    effects = fit.effects.p_value
    recalled = [effects["intensity", f"last[{way.response}]"] for way in pathways(fit.model)]
    if test.p_value >= 0.05 and min(recalled, default=1) * len(recalled or [1]) < 0.05:
        return (
            f"The {timing} of events depends on the last reading of {name}.",
            f"Beyond that, subjects' patterns of events and their values of {name} may be unrelated: {evidence}.",
        )
    if test.p_value >= 0.05:
        return (
            f"There is no clear evidence that the {timing} of events is informative about {name}.",
            f"Subjects' patterns of events and their values of {name} may be unrelated: {evidence}. "
            "That does not rule out a relation too weak for these data to show.",
        )
    return (
        f"The {timing} of events is informative about {name}.",
        f"Subjects with different patterns of events also differ in {name}: {evidence}. "
        f"An analysis of {name} that ignores this can be biased. It is an association, and says nothing of cause.",
    )


def relations(fit: Fit) -> list[str]:
    """The strongest correlations whose intervals exclude zero: of the points with the responses, if the overall test
    finds any relation, and then of the responses with each other."""
    if not fit.converged:
        return []
    sentences = []
    if fit.cross_covariance.size and not fit.model.independent and fit.independence_test().p_value < 0.05:
        sentences = _strongest(fit, "cross_correlation") or [
            "No single pair of components stands out, so the data do not show what form the relation takes."
        ]
    return [*sentences, *_pathways(fit), *_hazards(fit), *_strongest(fit, "response_correlation")[:2]]


def _pathways(fit: Fit) -> Iterator[str]:
    axes = dict(zip(fit.labels.responses, fit.labels.response_axes, strict=True))
    for name, sd, through_reading, through_scores in pathways(fit.model):
        effect = fit.effects.loc["intensity", f"last[{name}]"]
        yield (
            f"Subjects whose {axes[name]} runs one standard deviation ({sd:.2g}) higher have "
            f"{np.exp(through_reading + through_scores):.2f} times the rate of events: a factor of "
            f"{np.exp(through_reading):.2f} goes through the last reading (95% interval "
            f"{np.exp(effect.lower * sd):.2f} to {np.exp(effect.upper * sd):.2f}), and "
            f"{np.exp(through_scores):.2f} through the scores."
        )


def _hazards(fit: Fit) -> Iterator[str]:
    """The links whose intervals exclude no effect."""
    words = {"rate": "the log rate of events"}
    for name, axis in zip(fit.labels.responses, fit.labels.response_axes, strict=True):
        words |= {f"value[{name}]": f"the current {axis}", f"slope[{name}]": f"the slope of {axis}"}
    for part in fit.model.terminals:
        for link in part.linked:
            if (effect := fit.effects.loc[part.name, link.name]).p_value < 0.05:
                unit = link.step
                ratio, lower, upper = np.exp(unit * effect[["estimate", "lower", "upper"]])
                yield (
                    f"When {words[link.name]} is {unit:g} higher, the hazard of {part.described(fit.labels)} is "
                    f"{ratio:.3g} times as high (95% interval {lower:.3g} to {upper:.3g})."
                )


def _strongest(fit: Fit, quantity: str) -> list[str]:
    names, pairs = fit.model.score_names, score_pairs(fit.model)[quantity]
    if not pairs:
        return []
    table = fit.intervals().loc[quantity].assign(pair=pairs)
    clear = table[meaningful_pairs(fit, quantity) & (table.p_value < 0.05)]
    sentences = []
    for row in clear.sort_values("estimate", key=abs, ascending=False).head(_MOST).itertuples():
        u, v = (names[at] for at in row.pair)
        sentences.append(
            f"Subjects with {describe(fit, u, 1)} tend to have {describe(fit, v, np.sign(row.estimate)).rstrip(',')} "
            f"({u} and {v}: correlation {row.estimate:.2f}, 95% interval {row.lower:.2f} to {row.upper:.2f})."
        )
    return sentences


def describe(fit: Fit, score: str, sign: float) -> str:
    """What a high (or, with a negative sign, low) score does, from the shape of its component where there are data."""
    (part, curve), domain = component_of(fit, score), fit.model.basis.domain
    grid = domain.grid(400 * domain.dimension**2)
    points = grid[part.seen(grid)]
    middle, upper = fit.bands(points)[[curve, f"{curve}_upper"]].to_numpy().T
    values, clear = sign * middle, np.abs(middle) > upper - middle
    name = mean_axis(fit, part)
    up, down = ("more events", "fewer events") if part is fit.model.intensity else (f"higher {name}", f"lower {name}")

    def where(direction: int) -> str:
        """Around the stretch, or the place, where the component is furthest in this direction."""
        strength = direction * values
        if domain.dimension == 2:
            x, y = (
                float(f"{c:.{_digits(c, high - low)}g}")
                for c, (low, high) in zip(points[strength.argmax()], np.quantile(grid, [0, 1], axis=0).T, strict=True)
            )
            return f"around {fit.labels.point[0]} = {x:.12g}, {fit.labels.point[1]} = {y:.12g}"
        weak = np.flatnonzero(strength < strength.max() / 2)
        first, last = (
            weak[weak < strength.argmax()].max(initial=-1) + 1,
            weak[weak > strength.argmax()].min(initial=len(points)) - 1,
        )
        start, end = (float(f"{c:.{_digits(c, domain.measure)}g}") for c in points[[first, last]])
        return f"at {fit.labels.point_axis} {start:.12g} to {end:.12g}"

    main = 1 if values.max() >= -values.min() else -1
    first, second = (up, down)[::main]
    against = -main * values / np.abs(values).max()
    if (against[clear] > 0.3).any():
        return f"{first} {where(main)} and {second} {where(-main)}"
    return f"{first} throughout" if against.max() < -0.4 else f"{first}, mostly {where(main)},"


def _digits(value: float, extent: float) -> int:
    """Significant digits that place a value to about a hundredth of the domain."""
    return max(int(np.floor(np.log10(max(abs(value), 1e-300))) - np.floor(np.log10(extent / 2))) + 2, 1)
