"""The terms for a shift of a response at unplanned visits: estimated, as `flares` asks, or assumed."""

from collections.abc import Sequence
from typing import NamedTuple

from jointpp.errors import InputError, check_choice, some
from jointpp.fitting.specification.coding import Coded
from jointpp.fitting.specification.estimable import Estimability, Sides
from jointpp.fitting.specification.variables import Variables
from jointpp.formula import FormulaTerm, Variable
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.terms.columns import Product
from jointpp.model.terms.derived import Combined
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.flares import UNPLANNED, Flares, Unplanned
from jointpp.model.terms.linear import Offset


class AssumedShift(NamedTuple):
    """A known shift of the part with this name: a constant, plus weights times the coded columns of any covariate."""

    part: str
    constant: float
    covariate: str | None = None
    weights: tuple[float, ...] = ()

    def term(self, variables: Variables) -> Offset:
        """Return the shift as an offset at unplanned visits."""
        if self.covariate is None:
            return Offset("assumed shift", (), [Product((Combined(Unplanned(), (self.constant,), 0.0),), (0.0,))])
        columns = Combined(variables.described(Variable(self.covariate)).columns, self.weights, self.constant)
        return Offset("assumed shift", [Product((columns,), (0.0,))], [UNPLANNED])


def coded_flares(part: Part, variables: Variables, flares: bool | Sequence[str]) -> list[Coded]:
    """Return the shift and its difference by each covariate, if the part is a response with values of both kinds."""
    if not flares or not isinstance(part, Response):
        return []
    coded = [Coded(FormulaTerm((), "unplanned"), (), (UNPLANNED,), [Effect((), "unplanned")])]
    for name in () if isinstance(flares, bool) else flares:
        if not variables.coding:
            raise InputError(f"flares names {name!r}, but the subjects have no covariates. Read them with it.")
        check_choice("Each of the subjects' covariates in flares", name, [one.name for one in variables.coding])
        columns, factors, _ = variables.described(Variable(name))
        effects = [Effect((factor,), "unplanned") for factor in factors]
        coded.append(Coded(FormulaTerm((Variable(name),), "unplanned"), (columns,), (UNPLANNED,), effects))
    is_planned = variables.events.scheduled[part.observed(variables.events).rows]
    return coded if is_planned.any() and not is_planned.all() else []


def flare_terms(
    part: Part, coded: Sequence[Coded], sides: Sequence[Sides], known: Sequence[Estimability]
) -> list[Flares]:
    """Return a term for each of the `coded_flares`, unless the data leave one open."""
    effects = [effect for term in coded for effect in term.effects]
    determined = [value for term in known for value in term.determined]
    if unknown := [effect.name() for effect, value in zip(effects, determined, strict=True) if not value]:
        raise InputError(
            f"The planned visits cannot identify {some(unknown)} in the {part.name}. In some group, the planned or the "
            "unplanned values are lacking or all at one end of their range, or a covariate repeats whether a visit was "
            "planned. Leave out that covariate, or fit without flares and try some shifts with sensitivity()."
        )
    return [
        Flares(f"flares {list(term.effects[0].columns)}", subject, point, term.effects, spreads.tolist())
        for term, (subject, point), (spreads, _) in zip(coded, sides, known, strict=True)
    ]
