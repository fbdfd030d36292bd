"""The language of formulas. A formula is only ever read as data: nothing in it is evaluated as code.

This module reads the names and the few functions, and formulaic expands +, :, * and parentheses by R's rules.
"""

import ast
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from jointpp.errors import InputError, suggestion

TRANSFORMATIONS = ("log", "sqrt", "log1p")
_FACTOR = ("factor", "as.factor", "C")
_FUNCTIONS = (*TRANSFORMATIONS, "factor", "ns", "I", "s", "offset")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(rf"\s*(?:(?P<name>{_NAME})(?P<call>\s*\()?|(?P<symbol>[+:*()]|1(?![\w.]))|(?P<other>[\d.]+|\S))")
_ARGUMENTS = re.compile(rf"(?P<first>.+?)(?:,\s*(?P<by>by\s*=)?\s*(?P<second>{_NAME})\s*)?", re.DOTALL)
_POWER = re.compile(r"(?P<base>.+?)\s*(?:\^|\*\*)\s*(?P<degree>-?\d*\.?\d+)\s*", re.DOTALL)
_SPLINE = re.compile(r"(?P<base>.+?),\s*(?:df\s*=\s*)?(?P<degree>[1-9]\d?)\s*", re.DOTALL)
_RANDOM = re.compile(r"\s*\(\s*1\s*\|")
_LONGEST, _MOST_TERMS = 20_000, 4096  # characters in a formula, and the terms that it may expand to
_HINTS = {
    "~": "Write only the right-hand side, since the events already name the response.",
    "-": "Terms cannot be removed. List the ones that are wanted, and put a name with a hyphen in backticks.",
    "0": "Every part has a mean. Write 1 for a constant one.",
    "|": "Write a random intercept as (1 | centre). Subjects' own slopes are components: give components=(0, 'line').",
    "^": "Write a power as I(x^2), and a smooth curve as s(x).",
}


class Variable(NamedTuple):
    """A column of the data, perhaps under one of the `TRANSFORMATIONS`, and then perhaps in another `form`.

    The forms are a "factor", a "power", and a natural spline, "ns". The last two have a `degree`.
    """

    column: str
    function: str | None = None
    form: str | None = None
    degree: float | None = None

    def __str__(self) -> str:
        text = self.column if self.function is None else f"{self.function}({self.column})"
        if self.form == "power":
            return f"I({text}^{self.degree:g})"
        if self.form == "ns":
            return f"ns({text}, {self.degree:g})"
        return text if self.form is None else f"factor({text})"


class FormulaTerm(NamedTuple):
    """A product of variables, a "smooth" of one, an "offset", or a "random" intercept for each of their groups."""

    variables: tuple[Variable, ...]
    kind: str = "linear"
    by: str | None = None  # the column whose effect a smooth is

    def __str__(self) -> str:
        if self.kind in ("linear", "random"):
            product = ":".join(map(str, self.variables))
            return product if self.kind == "linear" else f"(1 | {product})"
        arguments = ", ".join([*map(str, self.variables), *([] if self.by is None else [f"by={self.by}"])])
        return f"{'s' if self.kind == 'smooth' else self.kind}({arguments})"


class Formula(NamedTuple):
    """The terms of a formula, with main effects before interactions, and whether it had a 1."""

    terms: tuple[FormulaTerm, ...]
    has_one: bool = False


def check_formula(value: Any) -> str | dict[str, str] | None:
    """Return the argument `formula` as plain data, if every formula in it can be read."""
    if value is None:
        return None
    by_part = isinstance(value, Mapping)
    texts = {str(key): "1" if text == 1 else text for key, text in (value if by_part else {"": value}).items()}
    for text in texts.values():
        if not isinstance(text, str):
            raise InputError(f"formula must be text such as 'arm + arm:day', or a dict of it by part; got {value!r}.")
        parse(text)
    return texts if by_part else texts[""]


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    """Read a formula. Any ~ at its start is ignored, and an empty one has no terms."""
    from formulaic.errors import FormulaicError  # it is slow to import, and most fits have no formula
    from formulaic.parser import DefaultFormulaParser

    if len(text) > _LONGEST:
        raise InputError(f"A formula may have {_LONGEST:,} characters. Shorten this one.")
    try:
        skeleton, atoms = _skeleton(text.strip().removeprefix("~"))
        if atoms and (count := _count(ast.parse(skeleton.replace(":", "**"), mode="eval").body)) > _MOST_TERMS:
            raise InputError(f"it expands to {count:,} terms, and the limit is {_MOST_TERMS:,}. Shorten it.")
        expanded = DefaultFormulaParser(include_intercept=False).get_terms(skeleton).root if atoms else []
        products = [[atoms[int(factor.expr[1:])] for factor in term.factors] for term in expanded]
        terms = [_product(factors) for factors in sorted(products, key=len)]
    except InputError as error:
        raise InputError(f"Cannot read the formula {text!r}: {error}") from None
    except (FormulaicError, RecursionError, SyntaxError, MemoryError):
        raise InputError(
            f"Cannot read the formula {text!r}: join its terms with +, : or *, and close every parenthesis. Put a name "
            "that has spaces in backticks."
        ) from None
    return Formula(tuple(term for term in terms if term.variables), any(not term.variables for term in terms))


def _skeleton(text: str) -> tuple[str, list[FormulaTerm]]:
    """Replace each name, call and 1 by a numbered placeholder. Return that text, and what each stands for."""
    atoms: dict[FormulaTerm, int] = {}
    pieces: list[str] = []
    position = 0
    while token := _TOKEN.match(text, position):
        position = token.end()
        if random := _RANDOM.match(text, token.start()):
            end = _closing(text, random.end())
            names = (f"x{atoms.setdefault(atom, len(atoms))}" for atom in _random_terms(text[random.end() : end]))
            pieces, position = [*pieces, "(", " + ".join(names), ")"], end + 1
            continue
        if other := token["other"]:
            hint = _HINTS.get(other, "A formula has names, +, :, * and parentheses. Put an awkward name in backticks.")
            raise InputError(f"{other!r} is not allowed. {hint}")
        if token["symbol"] not in (None, "1"):
            pieces.append(token["symbol"])
            continue
        if token["call"]:
            end = _closing(text, position)
            atom, position = _call(token["name"], text[position:end]), end + 1
        else:
            atom = FormulaTerm((Variable(token["name"].strip("`")),) if token["name"] else ())
        pieces.append(f"x{atoms.setdefault(atom, len(atoms))}")
    if re.search(r"[+:*(] [+:*)]|^[+:*]|[+:*]$|[\d)] [x(]", skeleton := " ".join(pieces)):
        raise InputError("each +, : or * must stand between two terms. Put a name that has spaces in backticks.")
    return skeleton, list(atoms)


def _count(node: ast.expr) -> int:
    """Return how many terms a skeleton expands to, with ** for its colons, before those that repeat are merged."""
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _count(node.left), _count(node.right)
    return {ast.Add: left + right, ast.Pow: left * right}.get(type(node.op), left + right + left * right)


def _random_terms(groups: str) -> list[FormulaTerm]:
    """Return the terms of (1 | groups). As in lme4, a/b stands for a and then for b within a."""
    if not re.fullmatch(rf"\s*({_NAME})(\s*[:/]\s*({_NAME}))*\s*", groups):
        raise InputError(f"write a random intercept as (1 | centre) or (1 | school/class), and not (1 |{groups}).")
    names = re.findall(rf"({_NAME})\s*([:/]?)", groups)
    variables = [Variable(name.strip("`")) for name, _ in names]
    return [FormulaTerm(tuple(variables[: at + 1]), "random") for at, (_, sign) in enumerate(names) if sign != ":"]


def _closing(text: str, start: int) -> int:
    """Return the position of the parenthesis that closes a call whose arguments begin at `start`."""
    depth = 1
    for mark in re.compile(r"`[^`]*`|[()]").finditer(text, start):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if not depth:
            return mark.start()
    raise InputError("a parenthesis is never closed.")


def _call(function: str, arguments: str) -> FormulaTerm:
    if function not in ("s", "offset"):
        return FormulaTerm((_variable(f"{function}({arguments})"),))
    if function == "offset":
        return FormulaTerm((_variable(arguments),), "offset")
    found = _ARGUMENTS.fullmatch(arguments)
    if not found or "," in re.sub(r"`[^`]*`", "", found["first"]):
        raise InputError(f"write a smooth as s(x) or s(x, by=arm), and not s({arguments}). Its smoothing is estimated.")
    first, second = _variable(found["first"]), found["second"] and found["second"].strip("`")
    return FormulaTerm(
        (first,) if found["by"] or not second else (first, Variable(second)), "smooth", found["by"] and second
    )


def _variable(text: str) -> Variable:
    if re.fullmatch(_NAME, text := text.strip()):
        return Variable(text.strip("`"))
    call = re.fullmatch(r"([\w.]+)\s*\((.*)\)", text, re.DOTALL)
    if call and call[1] in (*_FACTOR, "I", "ns"):
        return _in_form(call[1], call[2])
    if call and call[1] not in _FUNCTIONS:
        known = ", ".join(f"{name}()" for name in _FUNCTIONS)
        raise InputError(f"there is no function {call[1]!r}, only {known}.{suggestion(call[1], _FUNCTIONS)}")
    if not call or call[1] not in TRANSFORMATIONS or not re.fullmatch(_NAME, call[2].strip()):
        raise InputError(f"{text!r} must be a column's name, or its log(), sqrt() or log1p(). Compute it beforehand.")
    return Variable(call[2].strip().strip("`"), call[1])


def _in_form(function: str, arguments: str) -> Variable:
    if function in _FACTOR:
        base, form, degree = _variable(arguments), "factor", None
    elif found := (_POWER if function == "I" else _SPLINE).fullmatch(arguments):
        base, form, degree = _variable(found["base"]), "power" if function == "I" else "ns", float(found["degree"])
    else:
        example = (
            "a power, as in I(age^2)" if function == "I" else "a column and its degrees of freedom, as in ns(day, 3)"
        )
        raise InputError(f"{function}() takes {example}, and not {arguments!r}.")
    if base.form or (form == "factor" and base.function):
        raise InputError(f"{function}() takes a column, and not {base}.")
    return base._replace(form=form, degree=degree)


def _product(factors: list[FormulaTerm]) -> FormulaTerm:
    if len(factors) == 1:
        return factors[0]
    if special := [factor for factor in factors if factor.kind != "linear"]:
        remedy = "For a curve that depends on a covariate, write s(x, by=arm)." if special[0].kind == "smooth" else ""
        raise InputError(f"{special[0]} cannot be part of an interaction. {remedy}".strip())
    if not all(factor.variables for factor in factors):
        raise InputError("1 cannot be part of an interaction.")
    return FormulaTerm(tuple(variable for factor in factors for variable in factor.variables))
