"""When not to take a fit at face value."""

from typing import TYPE_CHECKING

from jointpp.errors import counted
from jointpp.estimation.estimate import QUADRATURE_TOLERANCE
from jointpp.inference.quantities import BOUNDARY

if TYPE_CHECKING:
    from jointpp.results.fit import Fit


def negligible_scores(fit: "Fit") -> list[str]:
    """Scores whose correlations mean nothing, since their variance is zero or cannot be told from zero."""
    lower, signals = fit.intervals().lower, zip(fit.model.score_names, fit._record.signals, strict=True)
    return [name for name, signal in signals if name in fit.collapsed or signal < 1 or lower["score_sd", name] <= 0]


def cautions(fit: "Fit") -> list[str]:
    record, model, found = fit._record, fit.model, []
    if not fit.converged:
        found.append(
            "The fit did NOT converge, so none of its figures can be relied on. Try fewer components, more starts or "
            "more smoothing, and check the data for gross errors."
        )
    if record.quadrature_error > QUADRATURE_TOLERANCE[model.basis.domain.dimension]:
        found.append(
            f"On the finest rule, expected counts still have a relative error of {record.quadrature_error:.1g}. "
            "The intensity has very sharp peaks: use more smoothing."
        )
    if record.starts > 1 and record.starts_at_best == 1:
        found.append(
            f"Only one of {record.starts} starts reached this maximum, so a higher one may exist. Raise starts."
        )

    negligible = negligible_scores(fit)
    for side, block, hidden in zip(("intensity", "response"), model.blocks, record.hidden, strict=True):
        if hidden:
            found.append(
                f"A component of the {side} lies where there are hardly any observations, so its size is an "
                "extrapolation. Shrink the domain to where the data are, or use fewer components or more smoothing."
            )
        names = model.score_names[block]
        if gone := [name for name in names if name in negligible]:
            state = "cannot be told from zero"
            if set(gone) <= set(fit.collapsed):
                state = "has collapsed to zero"
            elif all(record.signals[model.score_names.index(name)] < 1 for name in gone):
                state = "has all but collapsed, and " + state
            found.append(_no_variance(side, gone, len(gone) == len(names), state))
    if len(fit.canonical_correlations) and fit.canonical_correlations[0] > BOUNDARY:
        found.append(
            "The fit is on the boundary: a canonical correlation is 1, so some combination of the intensity's scores "
            "is estimated to fix one of the response's exactly. This is common with few subjects or few events each. "
            "Intervals for the correlations are doubtful: use the bootstrap, and the independence test."
        )
    gaps, names = fit._uncertainty("sandwich").variance_gaps(), model.score_names
    for gap, first, second in zip(gaps, names, names[1:], strict=False):
        if first[0] == second[0] and gap < 2 and second not in negligible:
            found.append(
                f"The variances of {first} and {second} are nearly equal, given their uncertainty, so the two "
                "components may be mixed or swapped, and intervals that involve them are doubtful. Use the bootstrap, "
                "or the correlation surface and the independence test, which do not depend on that split."
            )
    if (df := model.latent.estimates().get("df")) is not None and df.item() < 2.5:
        found.append(
            f"The scores' tails are so heavy (df = {df.item():.2f}) that their variances are barely finite. "
            "Read the correlations, not the covariances or standard deviations."
        )
    if fit.counts["subjects"] < 30:
        found.append(f"With {counted(fit.counts['subjects'], 'subject')}, intervals and p-values are rough at best.")
    return found


def _no_variance(side: str, names: list[str], whole_side: bool, state: str) -> str:
    start = (
        f"The {side}'s variance in {', '.join(names)} {state}. Correlations with it mean nothing and are not shown. "
    )
    if not whole_side:
        return start + f"The data support fewer {side} components: refit with {int(names[0][1:]) - 1}."
    if side == "intensity":
        return start + (
            "Subjects differ in their points no more than chance allows, as when visits are nearly regular. "
            "Refit with no intensity components."
        )
    return start + "Subjects' responses do not clearly differ by more than noise. Refit with no response components."
