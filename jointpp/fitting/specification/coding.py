"""From the terms of a formula to columns and their effects. Categories are coded as R codes them."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from jointpp.data.covariates import MOST_EFFECTS
from jointpp.errors import InputError
from jointpp.fitting.specification.variables import Described, Variables
from jointpp.formula import Formula, FormulaTerm, Variable
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.terms.columns import Columns, Product, Source
from jointpp.model.terms.derived import AllLevels, Combined, PerUnit, Picked, Splines
from jointpp.model.terms.effects import Effect, Factor

_LEAST_VALUES = 4  # that a cubic needs


class Coded(NamedTuple):
    """One term of a formula, as the products of its factors that describe the subject and those that do not."""

    term: FormulaTerm
    subject: tuple[Columns, ...]
    point: tuple[Columns, ...]
    effects: list[Effect]  # one for each column, or for a smooth one for the whole curve
    splines: Splines | None = None


def has_smooth_mean(formula: Formula, variables: Variables, by_default: bool) -> bool:
    """Return whether a part keeps a smooth mean. A 1, or the point as a main effect, replaces it."""
    if any(_is_mean(term, variables) for term in formula.terms):
        return True
    main = (term.variables[0] for term in formula.terms if term.kind == "linear" and len(term.variables) == 1)
    return by_default and not formula.has_one and not any(map(variables.is_point, main))


def is_effect_curve(term: FormulaTerm, variables: Variables) -> bool:
    """Return whether a term is the effect of one of the subject's covariates, as a curve in the model's own basis."""
    by_subject = term.by is not None and variables.described(Variable(term.by)).columns.source == Source.SUBJECT
    return by_subject and _is_mean(term._replace(by=None), variables)


def coded_terms(formula: Formula, variables: Variables, part: Part) -> list[Coded]:
    """Return the columns of each term, other than the mean and the effect curves, which are in the model's basis."""
    terms = list(formula.terms)
    for term in (term for term in formula.terms if term.by is not None):  # a smooth is centred, and is a difference
        by = Variable(str(term.by))
        terms.append(FormulaTerm((by,)))
        if variables.described(by).levels is not None:
            terms.append(term._replace(by=None))
    earlier = [{Variable(name)} for name in variables.events.labels.point if part.mean.smooth]
    earlier += [set(term.variables) for term in terms if term.kind == "smooth" and not term.by]
    earlier += [set(term.variables) for term in terms if term.kind == "linear" and len(term.variables) == 1]
    _check_size(terms, variables, part)
    found = list[Coded]()
    for term in dict.fromkeys(terms):
        if term.kind == "linear":
            found.append(_product(term, variables, earlier))
            earlier.append(set(term.variables))
        elif term.kind == "offset":
            columns, factors, _ = _numeric(term, variables)
            per_unit = columns.source == Source.VISIT and variables.events.domain.dimension == 2
            found.append(_sorted(term, [Described(PerUnit(columns) if per_unit else columns, factors)]))
        elif term.kind == "smooth" and not _is_mean(term, variables) and not is_effect_curve(term, variables):
            found += _smooths(term, variables, everywhere=isinstance(part, Process))
    return found


def uncorrelated_contrasts(indicators: np.ndarray) -> np.ndarray:
    """Return a row of weights for each of some uncorrelated, standardised combinations of a category's columns."""
    covariance = np.atleast_2d(np.cov(indicators[~np.isnan(indicators).any(1)].T, bias=True))
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(variances.clip(min=1e-12)) @ axes.T


def _check_size(terms: list[FormulaTerm], variables: Variables, part: Part) -> None:
    """Refuse a formula with too many effects, before any of its columns is made."""
    widths = {one: variables.described(one).columns.width for term in terms for one in term.variables}
    sizes = {term: math.prod(map(widths.__getitem__, term.variables)) for term in terms if term.kind == "linear"}
    if sum(sizes.values()) > MOST_EFFECTS:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The formula of the {part.name} has {sum(sizes.values()):,} effects, {sizes[largest]:,} of them from "
            f"{largest}; the limit is {MOST_EFFECTS:,}. Group its categories, or leave it out."
        )


def _is_mean(term: FormulaTerm, variables: Variables) -> bool:
    point = set(map(Variable, variables.events.labels.point))
    return term.kind == "smooth" and term.by is None and set(term.variables) == point


def _product(term: FormulaTerm, variables: Variables, earlier: list[set[Variable]]) -> Coded:
    """A category has contrasts if an earlier term spans this one without it, and otherwise a column for every level.

    As in R, the earlier term may have further categories. R also lets it have further numbers, but then it does not
    span this one, and the fit would depend on the reference level.
    """

    def spans(other: set[Variable], margin: set[Variable]) -> bool:
        return margin <= other and all(variables.described(one).levels is not None for one in other - margin)

    factors = [variables.described(variable) for variable in term.variables]
    for at, (variable, (columns, _, levels)) in enumerate(zip(term.variables, factors, strict=True)):
        margin = set(term.variables) - {variable}
        if levels is not None and margin and not any(spans(other, margin) for other in earlier):
            factors[at] = Described(AllLevels(columns), [Factor(variable, level) for level in levels])
    coded = _sorted(term, factors)
    if not all(isinstance(factor.columns, AllLevels) for factor in factors):
        return coded
    if coded.subject and coded.point:
        raise InputError(f"The formula has {term} without its main effects. Write {str(term).replace(':', ' * ')}.")
    # The indicators of all the cells would add up to the mean, so the first cell is the reference.
    cells = Product(coded.subject or coded.point, (0.0,) * len(coded.effects))
    rest = (Picked(cells, tuple(range(1, cells.width))),)
    return Coded(term, rest if coded.subject else (), rest if coded.point else (), coded.effects[1:])


def _sorted(term: FormulaTerm, factors: list[Described]) -> Coded:
    """Put the subject's factors first. Each effect still has its factors in the order of the formula."""
    order = sorted(range(len(factors)), key=lambda at: factors[at].columns.source > Source.SUBJECT)
    combinations = product(*([(at, factor) for factor in factors[at].factors] for at in order))
    role = "smooth" if term.kind == "smooth" else "covariate"
    effects = [Effect(tuple(factor for _, factor in sorted(combination)), role) for combination in combinations]
    columns = [factors[at].columns for at in order]
    count = sum(factor.source == Source.SUBJECT for factor in columns)
    return Coded(term, tuple(columns[:count]), tuple(columns[count:]), effects)


def _numeric(term: FormulaTerm, variables: Variables) -> Described:
    if len(term.variables) > 1:
        raise InputError(f"The formula has {term}, but a smooth of two columns must be that of the two coordinates.")
    if (named := variables.described(term.variables[0])).levels is not None or named.columns.width > 1:
        raise InputError(
            f"The formula has {term}, but {str(term.variables[0])!r} is a category or a spline, and not a number."
        )
    return named


def _smooths(term: FormulaTerm, variables: Variables, everywhere: bool) -> Iterator[Coded]:
    """Yield one curve, or with `by` one for each of that covariate's columns.

    The knots span the values at the visits, or for a rate those `everywhere` that the subjects were watched.
    """
    columns = _numeric(term, variables).columns
    values = variables.values(columns)[:, 0]
    values = values if everywhere or columns.source == Source.SUBJECT else values[: len(variables.events.owner)]
    values = values[~np.isnan(values)]
    if (count := len(np.unique(values))) < _LEAST_VALUES:
        raise InputError(
            f"{term} needs at least {_LEAST_VALUES} distinct values of {term.variables[0].column!r}, which has "
            f"{count}. Use it without s(), or read it as a category."
        )
    splines = Splines.for_values(columns, values)
    curve = Described(splines, [Factor(term.variables[0])])
    if term.by is None:
        yield _sorted(term, [curve])._replace(splines=splines)
        return
    by = variables.described(Variable(term.by))
    multipliers = [by.columns] if by.levels is None else _centred_contrasts(by.columns, variables)
    for column, factor in zip(multipliers, by.factors, strict=True):
        yield _sorted(term, [curve, Described(column, [factor])])._replace(splines=splines)


def _centred_contrasts(category: Columns, variables: Variables) -> list[Columns]:
    indicators = variables.values(category)
    shares = np.nanmean(indicators, axis=0)
    return [Combined(category, tuple(row.tolist()), -float(row @ shares)) for row in uncorrelated_contrasts(indicators)]
