"""What a reported coefficient is the effect of. Its name is made from this record, and is never read back."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jointpp.data.covariates import Covariate
from jointpp.formula import Variable


class Factor(NamedTuple):
    """One variable of an effect and, if that is a category, the level that the effect is of."""

    variable: Variable
    level: str | None = None


class Effect(NamedTuple):
    """A coefficient or a curve, by its factors and its `role` in the model.

    | role | what it multiplies | name |
    | --- | --- | --- |
    | "covariate" | the product of the factors | arm[b]:log(age) |
    | "smooth" | a smooth function of the first factor, times any second | s(age):arm[b] |
    | "curve" | the last factor, by a smooth function of the point, whose columns are the others | s(day, by=arm) |
    | "random" | an intercept for each group that the factors make | (1 \\| centre) |
    | "last" | the last reading of a response | last[bili] |
    | "unplanned" | an unplanned visit, times any factor | unplanned:arm[b] |
    | "gap" | a smooth function of the time since the last visit | gap |
    | a kind of link | something of a response's curve, or with no factors the subject's rate | value[bili], rate |
    """

    factors: tuple[Factor, ...]
    role: str = "covariate"

    @classmethod
    def of(cls, *columns: str, role: str = "covariate") -> "Effect":
        """Return the effect of some numeric columns as they are."""
        return cls(tuple(Factor(Variable(column)) for column in columns), role)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the effect rests on."""
        return tuple(factor.variable.column for factor in self.factors)

    @property
    def term(self) -> "Effect":
        """The whole term that the effect belongs to, with all the levels of its categories."""
        return self._replace(factors=tuple(Factor(factor.variable) for factor in self.factors))

    def contains(self, other: "Effect") -> bool:
        """Return whether this term has all the factors of another, or higher powers of them, and something more."""

        def covers(mine: Variable, theirs: Variable) -> bool:
            is_higher = mine.form == "power" and theirs.form in (None, "power") and mine[:2] == theirs[:2]
            return mine == theirs or (is_higher and (mine.degree or 1) > (theirs.degree or 1) and mine.degree % 1 == 0)  # type: ignore[operator]

        has_all = all(any(covers(mine, theirs) for mine, _ in self.factors) for theirs, _ in other.factors)
        return has_all and self.role == other.role and self.term != other.term

    def name(self, among: Iterable["Effect"] = ()) -> str:
        """Return the effect's name. If one of the others has that name too, its columns are put in backticks."""
        plain = self._written(quoted=False)
        is_taken = any(other != self and other._written(quoted=False) == plain for other in among)
        return self._written(quoted=True) if is_taken and self.role == "covariate" else plain

    def _written(self, quoted: bool) -> str:
        words = []
        for variable, level in self.factors:
            if quoted and (not variable.column.isidentifier() or (len(self.factors) == 1 and level is None)):
                variable = variable._replace(column=f"`{variable.column}`")
            words.append(str(variable) if level is None else f"{variable}[{level}]")
        if self.role == "covariate":
            return ":".join(words)
        if self.role == "unplanned":
            return ":".join([self.role, *words])
        if self.role == "random":
            return f"(1 | {':'.join(words)})"
        if self.role == "smooth":
            return ":".join([f"s({words[0]})", *words[1:]])
        if self.role == "curve":
            return f"s({', '.join(words[:-1])}, by={words[-1]})"
        return f"{self.role}[{words[0]}]" if words else self.role


def factors_of(covariate: Covariate) -> list[Factor]:
    """Return the factor that each of a covariate's columns stands for."""
    levels: Sequence[str | None] = [None] if covariate.levels is None else covariate.levels[1:]
    return [Factor(Variable(covariate.name), level) for level in levels]


def distinct_names(effects: Sequence[Effect]) -> list[str]:
    """Return a name for each of these effects, of which no two are alike."""
    counts = Counter(effect.name() for effect in effects)
    return [effect.name(effects if counts[effect.name()] > 1 else ()) for effect in effects]
