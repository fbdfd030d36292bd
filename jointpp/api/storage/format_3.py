"""Saved fits of format 3, and what the formats before it share with that.

These held names and sentences where there are now records. This is the one place that reads the structure back.
"""

import re
from collections.abc import Sequence
from itertools import permutations, product
from typing import Any

import numpy as np
from torch import Tensor, nn

from jointpp.api.storage.archive import Archive
from jointpp.api.storage.objects import Decoder
from jointpp.api.storage.subjects import subjects_from
from jointpp.api.storage.tags import EarlyTerminal
from jointpp.data.labels import Labels
from jointpp.formula import Variable
from jointpp.inference.checks.table import SPOILS, Verdict
from jointpp.inference.constancy import Constancy
from jointpp.inference.covariance import Covariances
from jointpp.inference.curves import support_table
from jointpp.inference.doubts import RESULT_WORDS
from jointpp.inference.freedom import Freedom
from jointpp.inference.independence import IndependenceTest
from jointpp.inference.rivals import Analysis
from jointpp.inference.term_tests import Test
from jointpp.inference.uncertainty import degrees_of_freedom, has_replicates
from jointpp.model.basis.base import Basis
from jointpp.model.covariates import covariates_in
from jointpp.model.joint import JointModel
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms.columns import Coordinate, MapColumns, Product
from jointpp.model.terms.curves import EffectCurve
from jointpp.model.terms.derived import AllLevels, Picked, Splines, Transformed
from jointpp.model.terms.effects import Effect, Factor, factors_of
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.link import Link
from jointpp.model.terms.memory import LastReading
from jointpp.model.terms.smooth import Smooth
from jointpp.questions.cohort import Cohort, Members
from jointpp.questions.record import PLACES, Record, Step, round_time
from jointpp.questions.solution import Solution

_ID_IN_ADVICE = re.compile(r"(?<=Some subjects), most of all .*,(?= lie far out)", re.DOTALL)
# The facts that the earliest files lack.
_LATER_FACTS: dict[str, Any] = {
    "advice": [],
    "groups": {},
    "least_errors": None,
    "measured": {},
    "own_notes": [],
    "steps": [],
}
_LATER_FACTS |= {"digest": None, "weak_prior": False, "survivor_bias": 0.0, "group_information": {}, "saturated": {}}
ABOVE_EXCESS = 1.5  # formats 2 and 3 had the ceiling of the log rate this far above what they call `most_excess`


def from_format_3(archive: Archive, classes: Sequence[type]) -> Solution:
    """Return the solution that a file of format 3 holds."""
    document, decoder = archive.document, _Format3(archive, classes)
    model, remedies = decoder.model(document), decoder.decode(document["remedies"])
    solution = early_solution(model, document, archive.tensors, decoder.decode(document["roots"]))
    if rivals := decoder.decode(document["rivals"]):
        solution.rivals = {name: Analysis(*fields) for name, fields in rivals.items()}
    if cohort := decoder.decode(document["cohort"]):
        solution.cohort = _cohort_under_the_law(model, *cohort)
    for name, remedy in remedies.items():
        remedy |= {"components": tuple(remedy["components"])} if "components" in remedy else {}
        solution.verdicts[name] = solution.verdicts[name]._replace(remedy=remedy)
    curves, terms = document["constancy_tests"]
    solution.constancy = Constancy({name: Test(*test) for name, test in curves}, {})
    for (side, name), test in terms:
        for curve in model.part(side).effect_curves.values():
            if name == (term := curve.whole_term(solution.record.labels.point)).name():
                solution.constancy.terms[side, term] = Test(*test)
    return solution


def early_solution(
    model: JointModel, document: dict[str, Any], tensors: dict[str, Tensor], roots: dict[str, Tensor]
) -> Solution:
    """Return a solution with the record, the subjects, the independence test and the checks of an early file."""
    facts: dict[str, Any] = _LATER_FACTS | document["record"] | {"size": document["record"]["counts"]["subjects"]}
    if not facts.get("shares"):
        places = model.basis.domain.grid(PLACES)
        even = support_table(model, places)
        facts |= {"places": places.tolist(), "shares": (even / even.sum()).to_dict("list")}
    grid, bounds = np.array(facts["places"]), model.basis.domain.bounds[0]
    lasts = {name: grid[np.searchsorted(np.cumsum(shares), 0.9)] for name, shares in facts["shares"].items()}
    facts |= {
        "last_times": {name: round_time(float(last), grid, bounds) for name, last in lasts.items() if not last.ndim},
        "labels": _labels(document),
        "fit_notes": facts.pop("own_notes"),
        "steps": list(map(_step, facts["steps"])),
    }
    record = Record(**{name: value for name, value in facts.items() if name != "own_notes"})
    solution = Solution(model, record, subjects_from(tensors, record.labels.subject, model.score_names), None)
    solution.test = document["independence_test"] and IndependenceTest(*document["independence_test"])
    if checks := document["checks"]:
        solution.verdicts = {name: _verdict(name, *row) for name, row in checks.items()}
    freedom = degrees_of_freedom(model, record.measured, record.counts)
    if record.labels.responses and not record.measured and has_replicates(model, record.counts["subjects"]):
        freedom = record.counts["subjects"] - 1
    solution.covariances = Covariances(roots, roots["observed"], "sandwich", Freedom(freedom), {})
    if not covariates_in(model):
        solution.cohort = _cohort_under_the_law(model, np.empty((1, 0)), np.array([record.counts["subjects"]]), [], {})
    return solution


def _cohort_under_the_law(
    model: JointModel,
    coded: np.ndarray,
    counts: np.ndarray,
    binary: list[str],
    spreads: dict[str, float],
    states: Any = None,
    state_counts: Any = None,
) -> Cohort:
    """Return a cohort for a file that holds no posteriors. Its subjects' scores follow the fitted law."""
    regressors, p = model.layout.regressors.of(coded), len(model.score_names)
    shares, zeros = model.basis.tensor(counts / counts.sum())[None], regressors.new_zeros(1, len(coded), p, p)
    within = regressors.new_zeros(1, 0, regressors.shape[1] + p)
    members = Members(counts, coded, regressors, shares, zeros.sum(-1), zeros, within).under(model.latent)
    states, state_counts = (np.empty((1, 0)), np.ones(1)) if states is None else (states, state_counts)
    return Cohort(members, members, None, states, state_counts, binary, spreads, {})


def link_named(basis: Basis, kind: str, source: str, name: str, centre: float, spread: float) -> Link:
    """Return the link that was saved with a name such as "value[bili]"."""
    return Link(basis, kind, source, name[len(kind) + 1 : -1] or None, centre, spread)


def _labels(document: dict[str, Any]) -> Labels:
    labels: Any = _with_tuples(document["record"]["labels"])
    return Labels(**labels | {"grades": tuple(map(tuple, labels.get("grades", ())))})


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def _step(row: dict[str, Any]) -> Step:
    facts, names, values = list(row.values())[:4], list(row)[5::2], list(row.values())[4:]
    return Step(*facts, *(dict(zip(names, values[side::2], strict=True)) for side in (0, 1)))


def _verdict(check: str, statistic: float, p_value: float, passed: bool, advice: str, affects: str = "") -> Verdict:
    found = sorted((affects.index(words), kind) for kind, words in RESULT_WORDS.items() if words in affects)
    spoils = () if passed else tuple(kind for _, kind in found) or SPOILS[check]
    return Verdict(statistic, p_value, passed, advice, _ID_IN_ADVICE.sub("", advice), spoils)


class _Format3(Decoder):
    """Builds terms from the arguments that they had in format 3, with their effects found from their columns."""

    def __init__(self, archive: Archive, classes: Sequence[type]) -> None:
        self.labels = _labels(archive.document)
        super().__init__(archive.document["objects"], archive.tensors, classes)

    def construct(self, cls: Any, arguments: dict[str, Any], attributes: dict[str, Any]) -> Any:
        if cls is Link:
            return link_named(**arguments)
        if "most_excess" in attributes:
            attributes["highest"] = attributes.pop("most_excess") + ABOVE_EXCESS
        if cls is Terminal and not attributes.pop("cross_terms"):
            cls = EarlyTerminal
        elif cls is Transformed:
            arguments["average"] = [arguments["average"]]
        elif cls is EffectCurve:
            del arguments["label"]
            arguments["effect"] = Effect(self._factors([arguments["by"]])[arguments["position"]])
        elif cls is Smooth:
            del arguments["variable"]
            arguments["effect"] = _in_order(self._of_term(arguments)[0], "smooth", arguments.pop("name"))
        elif cls is Linear:
            del arguments["groups"], arguments["few_subjects"]
            role = "last" if arguments["name"] == "last" else "covariate"
            pairs = zip(self._of_term(arguments), arguments.pop("effect_names"), strict=True)
            arguments["effects"] = [_in_order(factors, role, name) for factors, name in pairs]
        return super().construct(cls, arguments if issubclass(cls, nn.Module) else _with_tuples(arguments), attributes)

    def _of_term(self, arguments: dict[str, Any]) -> list[tuple[Factor, ...]]:
        subject, point = (self._factors(arguments[side]) or [()] for side in ("subject", "point"))
        return [first + second for first, second in product(subject, point)]

    def _factors(self, side_by_side: Sequence[Any]) -> list[tuple[Factor, ...]]:
        """Return the factors of each of these columns."""
        found: list[Any] = []
        for columns in side_by_side:
            inner = [self._factors([ingredient]) for ingredient in columns.ingredients]
            if isinstance(columns, Product):
                found += [sum(combination, ()) for combination in product(*inner)]
            elif isinstance(columns, Picked):
                found += [inner[0][at] for at in columns.positions]
            elif isinstance(columns, Transformed):
                found.append((Factor(Variable(columns.name, columns.function)),))
            elif isinstance(columns, Coordinate):
                found.append(Effect.of(self.labels.point[columns.axis]).factors)
            elif isinstance(columns, LastReading):
                found.append(Effect.of(self.labels.responses[columns.position]).factors)
            elif isinstance(columns, Splines):
                found += inner[0]
            else:
                source: Any = next(columns.variables())
                covariate = source.map.covariate if isinstance(source, MapColumns) else source.covariate
                levels: Any = (None, *(covariate.levels or ())) if isinstance(columns, AllLevels) else covariate.levels
                found += zip(factors_of(covariate._replace(levels=levels)))
        return found


def _in_order(factors: tuple[Factor, ...], role: str, name: str) -> Effect:
    """Return the effect whose factors stand in the order that gives it this name."""
    return {(effect := Effect(order, role)).name(): effect for order in permutations(factors)}[name]
