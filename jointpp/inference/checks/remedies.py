"""Changes to a model that may mend a failed check, and the arguments of `fit` that make them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jointpp.model.families import NegativeBinomial, StudentNoise
from jointpp.model.joint import JointModel
from jointpp.model.latent import StudentT
from jointpp.model.parts.part import Part
from jointpp.options import MEMORIES

# The order in which to try them. A wrong rate or mean distorts every score, so those come before more components.
# Heavy tails come last, since any other fault makes outliers.
ORDER = ("flares", *MEMORIES, "follows", "finer basis", "component", "family", "Student-t scores")


class Remedy(NamedTuple):
    """One of the kinds of change in `ORDER`, and the name of the part that it is made to, if it has one."""

    kind: str
    part: str = ""
    by: str = ""  # a covariate by which flares are to differ


def remedy_arguments(model: JointModel, remedies: Iterable[Remedy]) -> dict[str, Any] | None:
    """Return the arguments of `Fit.refit` that make these changes, or None if none can be made to this model."""
    wanted, found = set(remedies), dict[str, Any]()
    remembered = [kind for kind in MEMORIES if ("intensity", kind) in model.terms]
    if (memory := [kind for kind in MEMORIES if kind in remembered or Remedy(kind) in wanted]) != remembered:
        found["memory"] = memory
    if model.intensity is not None:
        followed = [part for part in model.responses if part.name in (link.source for link in model.intensity.links)]
        more = [part for part in model.responses if part in followed or Remedy("follows", part.name) in wanted]
        if more != followed:
            found["follows"] = True if more == model.responses else [part.names.label for part in more]
    flares = [effect for part in model.responses for effect in part.flares]
    if asked := sorted(remedy.by for remedy in wanted if remedy.kind == "flares"):
        named = list(dict.fromkeys(column for effect in flares for column in effect.columns))
        if (new := [name for name in asked if name and name not in named]) or not flares:
            found["flares"] = named + new or True
    if Remedy("finer basis") in wanted and (basis := model.basis.finer()) is not None:
        found["basis"] = basis
    grown = {
        part: _one_more(part) if Remedy("component", part.name) in wanted else part.components for part in model.parts
    }
    if any(count != part.components for part, count in grown.items()):
        of_responses = model.by_response([grown[part] for part in model.responses])
        found["components"] = 0 if model.intensity is None else grown[model.intensity], of_responses or 0
    if changed := [part for part in model.responses if Remedy("family", part.name) in wanted]:
        wider = {part: NegativeBinomial() if part.family.holds else StudentNoise() for part in changed}
        found["family"] = model.by_response([wider.get(part, part.family) for part in model.responses])
    if Remedy("Student-t scores") in wanted and not model.latent.heavy_tailed:
        found["latent"] = StudentT()
    return found or None


def _one_more(part: Part) -> int | str:
    """A random level becomes a line in time. In the plane the field is rough, and the count grows by half."""
    count = part.scores.width
    if not part.names.score_symbol or count >= part.basis.size:
        return part.components
    if part.basis.domain.dimension == 1:
        return "line" if part.components == "level" and part.names.kind == "response" else count + 1
    return min(count + 1 + count // 2, part.basis.size)
