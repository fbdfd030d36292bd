"""Which formula each part has: the user's, or else one with every covariate and map as a main effect."""

from collections.abc import Iterable, Mapping, Sequence

from jointpp.errors import InputError, check_choice, some, suggestion
from jointpp.fitting.specification.variables import Variables
from jointpp.formula import Formula, FormulaTerm, Variable, parse
from jointpp.model.parts.part import Part


def stated_formulas(
    formula: str | Mapping[str, str] | None, parts: Sequence[Part], variables: Variables
) -> dict[Part, Formula]:
    """Return the formulas that the user gave, by part. In the plane, varying covariates affect only the responses."""
    labels, found = variables.events.labels, {}
    # A part's own name comes before its kind. With one response or one cause, the name in brackets is optional.
    keys = {part: (part.name, f"{part.names.kind}[{part.column(labels)}]", part.names.kind) for part in parts}
    known = list(dict.fromkeys(key for of_part in keys.values() for key in of_part))
    if isinstance(formula, Mapping) and (unknown := [key for key in formula if key not in known]):
        hint = suggestion(unknown[0], known) or suggestion(f"response[{unknown[0]}]", known)
        raise InputError(f"formula names {unknown[0]!r}, but the model's parts are {some(map(repr, known), 20)}.{hint}")
    for part, of_part in keys.items():
        text = (
            next((formula[key] for key in of_part if key in formula), None) if isinstance(formula, Mapping) else formula
        )
        if text is None:
            continue
        found[part] = allowed = _for_part(parse(text), part, variables)
        if isinstance(formula, Mapping) and (refused := set(parse(text).terms) - set(allowed.terms)):
            raise InputError(
                f"The formula of the {part.name} has {some(sorted(map(str, refused)))}, but in the plane a varying "
                "covariate is known only where a response was measured. Give it in maps= to use it elsewhere."
            )
    return found


def only_groupings(formulas: Iterable[Formula]) -> set[str]:
    """Return the columns that these formulas use for random intercepts, and for nothing else."""
    uses = [
        (term.kind, variable.column) for formula in formulas for term in formula.terms for variable in term.variables
    ]
    return {name for kind, name in uses if kind == "random"} - {name for kind, name in uses if kind != "random"}


def default_formula(part: Part, variables: Variables, groupings: set[str]) -> Formula:
    """Return the formula of a part for which the user gave none. It leaves out the other parts' `groupings`."""
    names = [covariate.name for covariate in (*variables.coding, *variables.varying)] + list(variables.events.maps)
    terms = tuple(FormulaTerm((Variable(name),)) for name in names if name not in groupings)
    return _for_part(Formula(terms), part, variables)


def with_effect_curves(formula: Formula, curved: Sequence[str], variables: Variables) -> Formula:
    """Return a formula with the terms that the argument `effect_curves` stands for."""
    for name in curved:
        if name in (covariate.name for covariate in variables.varying):
            raise InputError(f"effect_curves needs covariates that are constant within a subject, and {name!r} varies.")
        if not variables.coding:
            raise InputError(f"effect_curves names {name!r}, but the events have no covariates. Read them with it.")
        check_choice("effect_curves", name, [covariate.name for covariate in variables.coding])
    point = tuple(map(Variable, variables.events.labels.point))
    curves = [
        FormulaTerm(point, "smooth", covariate.name) for covariate in variables.coding if covariate.name in curved
    ]
    return formula._replace(terms=tuple(dict.fromkeys([*formula.terms, *curves])))


def _for_part(formula: Formula, part: Part, variables: Variables) -> Formula:
    if variables.events.domain.dimension == 1 or part.names.kind == "response":
        return formula
    varying = {covariate.name for covariate in variables.varying}
    kept = (
        term for term in formula.terms if not varying & {term.by, *(variable.column for variable in term.variables)}
    )
    return formula._replace(terms=tuple(kept))
