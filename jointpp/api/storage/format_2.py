"""Saved fits of format 2, whose fixed kinds of part become terms."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.api.storage.archive import Archive
from jointpp.api.storage.format_3 import ABOVE_EXCESS, early_solution, link_named
from jointpp.api.storage.objects import class_named, restore
from jointpp.api.storage.tags import EarlyTerminal
from jointpp.data.covariates import Covariate
from jointpp.data.domain import Interval, Region
from jointpp.inference.constancy import Constancy
from jointpp.inference.rivals import RIVALS, Analysis
from jointpp.model.basis import Basis
from jointpp.model.families.censoring import Limit
from jointpp.model.joint import FACTOR, JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.parts.support import Support
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms.columns import Columns, CovariateColumns, NotYetKnown, Product
from jointpp.model.terms.curves import EffectCurve
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Levels, Linear
from jointpp.model.terms.memory import Gap, GapCurve, GapSpline, LastReading
from jointpp.model.terms.term import Term
from jointpp.questions.solution import Solution


def from_format_2(archive: Archive, classes: Sequence[type]) -> Solution:
    """Return the solution that a file of format 2 holds."""
    return _Format2(archive, classes).solution()


class _Format2:
    """A file of format 2, whose parts each had a mean, effects, components, and then any other coefficients."""

    def __init__(self, archive: Archive, classes: Sequence[type]) -> None:
        self.document, self.tensors, self.classes = archive.document, archive.tensors, classes
        shape = self.document["domain"]
        domain = Interval(*shape) if isinstance(shape, list) else Region.from_json(shape)
        self.basis: Basis = self._module(self.document["basis"], "basis", domain)
        self.coding = _coding(self.document["covariates"])

    @torch.no_grad()
    def solution(self) -> Solution:
        document, described = self.document, self.document["parts"]
        parts = [self._part(description, f"part{at}") for at, description in enumerate(described)]
        responses: Any = {part.names.label: part for part in parts if isinstance(part, Response)}
        terminals = [part for part in parts if isinstance(part, Terminal)]
        latent, intensity = self._module(document["latent"], "latent"), parts[0]
        assert isinstance(intensity, Intensity)
        model = JointModel(
            intensity, responses.get(None, responses), latent, document["independent"], terminals=terminals
        )
        intensity.refinement = document["refinement"]
        if document["most_excess"] is not None:
            intensity.highest = document["most_excess"] + ABOVE_EXCESS
        _, readings, _, intensity.most_events = described[0].get("memory", [None, [], [], intensity.most_events])
        for response, (*_, measured) in zip(model.responses, readings, strict=False):
            response.measured_share = measured

        # The values, like the columns of the roots, were in the order of the terms but for the effects, which came
        # before the components.
        saved = {}
        for at, part in enumerate(parts):
            arrays, terms = self._within(f"part{at}"), part.each_term()
            arrays |= {link.name: value[None] for link, value in zip(part.links, arrays.get("links", []), strict=True)}
            arrays |= {curve.name: arrays[name] for name, curve in part.effect_curves.items()}
            for name in dict.fromkeys(["mean", "effects", *(term.name for term in terms)]):
                saved[part.name, name] = arrays[name]
        saved[FACTOR] = self.tensors["cholesky"]
        for key, parameter in model.declared().items():
            parameter.assign(saved.setdefault(key, parameter.value().clone()))
        sizes = {key: value.numel() for key, value in saved.items()}

        roots = {}
        for method, root in self._within("root").items():
            columns = dict(zip(sizes, root.split(list(sizes.values()), dim=1), strict=True))
            roots[method] = torch.cat([columns[key] for key in model.declared()], dim=1)
        solution = early_solution(model, self.document | {"record": self._record(model)}, self.tensors, roots)
        if rivals := {name: arrays for name in RIVALS if (arrays := self._within(name))}:
            widths = [part.design.width - self.basis.size for part in model.responses]
            solution.rivals = {
                name: Analysis(
                    [pad(mean, (0, more)) for mean, more in zip(arrays["means"], widths, strict=True)],
                    arrays["effects"],
                )
                for name, arrays in rivals.items()
            }
        solution.constancy = _constancy_from_curves(solution)
        return solution

    def _record(self, model: JointModel) -> dict[str, Any]:
        facts, first = dict(self.document["record"]), self.document["parts"][0]
        request = {
            "memory": [kind for kind in ("gap", "last") if ("intensity", kind) in model.terms],
            "link": list(dict.fromkeys(link.kind for link in model.terminals[0].links)) if model.terminals else "value",
            "effect_curves": [
                covariate.name for covariate in self.coding if covariate.columns[0] in first.get("curved", [])
            ],
            "starts": facts["starts"],
            "seed": facts.pop("seed"),
        }
        facts["signal_to_noise"] = facts.pop("signals")
        return facts | {"request": request}

    def _part(self, description: dict[str, Any], prefix: str) -> Part:
        arrays, basis, kind = self._within(prefix), self.basis, description["kind"]
        count = arrays["components"].shape[1]
        part: Part
        if kind == "response":
            part = Response(basis, count, family=self._module(description["family"], f"{prefix}.family"))
            part.limits = [Limit(*limit) for limit in description.get("limits", [])]
        else:
            part = Intensity(basis, count) if kind == "intensity" else EarlyTerminal(basis, description["cause"])
        part.names, part.spread = part.names._replace(label=description["label"]), description["spread"]
        if "support.places" in arrays:
            part.support = Support(arrays["support.places"].numpy(), arrays["support.seen"].numpy(), basis.domain)
        if self.coding:
            effects = Linear.of_covariates(
                self.coding, arrays["covariate_centre"].tolist(), arrays["covariate_spread"].tolist()
            )
            effects.determined = arrays["estimable"].tolist()
            part.terms.append(effects)
            places = [(columns, position) for columns in effects.subject for position in range(columns.width)]
            for effect, place, spread in zip(effects.effects, places, effects.spreads, strict=True):
                if effect.name() in description.get("curved", []):
                    part.terms.append(EffectCurve(basis, effect, *place, spread, arrays["data_mean"].tolist()))
        if "varying" in description:
            part.terms.extend(_varying_terms(**description["varying"]))
        if "memory" in description:
            part.terms.extend(self._memory_terms(prefix, *description["memory"][:3]))
        part.terms.extend(link_named(basis, *link) for link in description.get("links", []))
        return part

    def _memory_terms(self, prefix: str, curve: Any, readings: list[Any], known: list[bool]) -> list[Term]:
        terms, remembered = list[Term](), list[Columns]()
        if curve is not None:
            splines = GapSpline.with_knots(**curve)
            restore(splines.spline, self._within(f"{prefix}.gaps"))
            terms.append(GapCurve(splines))
            remembered.append(Gap())
        if readings:
            effects = [Effect.of(name, role="last") for name, *_ in readings]
            columns = [Product((LastReading(at),), (reading[1],)) for at, reading in enumerate(readings)]
            terms.append(Linear("last", (), columns, effects, [reading[2] for reading in readings]))
            remembered += map(LastReading, range(len(readings)))
        return [*terms, Levels("levels", list(map(NotYetKnown, remembered)), known)] if terms else []

    def _module(self, description: dict[str, Any], prefix: str, *arguments: Any) -> Any:
        return restore(
            class_named(description, self.classes)(*arguments, **description["arguments"]), self._within(prefix)
        )

    def _within(self, prefix: str) -> dict[str, Tensor]:
        start = prefix + "."
        return {name.removeprefix(start): value for name, value in self.tensors.items() if name.startswith(start)}


def _constancy_from_curves(solution: Solution) -> Constancy:
    """Test constancy from the fitted curves, since the earlier formats hold neither that test nor the events."""
    model, found = solution.model, Constancy({}, {})
    for part in model.parts:
        for name, curve in part.effect_curves.items():
            found.curves[name] = solution.tester().of_penalised([(part.name, curve.name)], model.basis.domain.dimension)
            if curve.by.width == 1:
                found.terms[part.name, curve.whole_term(solution.record.labels.point)] = found.curves[name]
    return found


def _coding(pairs: list[Any]) -> list[Covariate]:
    return [Covariate(name, levels and tuple(levels)) for name, levels in pairs]


def _varying_terms(
    coding: list[Any], centre: list[float], spread: list[float], known: list[bool], estimable: list[bool]
) -> list[Term]:
    covariates, centres = _coding(coding), iter(centre)
    plain = [CovariateColumns(covariate, tuple(next(centres) for _ in covariate.columns)) for covariate in covariates]
    columns = [Product((coded,), coded.average or ()) for coded in plain]
    effects = Linear.of_covariates(covariates).effects
    return [
        Linear("varying", (), columns, effects, spread, estimable),
        Levels("unrecorded", list(map(NotYetKnown, plain)), known),
    ]
