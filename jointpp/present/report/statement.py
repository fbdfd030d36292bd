"""An answer in words: its title, its one sentence, the remarks that qualify that, and its table."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jointpp.errors import counted
from jointpp.present.report.answer import MOST_GROUPS, Answer
from jointpp.present.report.observed import Split, followed, is_numeric
from jointpp.present.text.covariates import by_covariate
from jointpp.present.text.units import Finding, listing, p_phrase, p_value_text

_FEW, _FEW_SHARE = 10, 0.25  # a group has all but gone if under this many, and under this share of it, are left


class Statement:
    """Says what an answer's numbers mean."""

    def __init__(self, answer: Answer) -> None:
        self.answer, self.fit, self.asked = answer, answer.fit, answer.asked

    def title(self) -> str:
        """Return a title that names the covariates, the outcome and the time."""
        when = "" if self.asked.points is None else f" {self.answer.when()}"
        if len(self.asked.groups) > 1:
            return f"The effect of {listing(list(self.asked.by), 'and')} on {self.answer.outcome}{when}"
        return f"The {self.answer.quantity}{when or ' over the region'}"

    def sentence(self) -> str:
        """Return the answer at the last of the points, with its interval, its units and its time."""
        asked, count = self.asked, len(self.asked.groups)
        lead, quantity = self.answer.when()[0].upper() + self.answer.when()[1:] + ",", f"the {self.answer.quantity}"
        if count == 1:
            return f"{lead} {quantity}{f' with {asked.label(0)}' if asked.by else ''} is {self._level(0, True)}."
        if count > MOST_GROUPS and asked.since is None and not np.isnan(levels := self.answer.means[:, -1, 0]).all():
            low, high = (
                f"{self._level(at, True)} with {asked.label(at)}"
                for at in map(int, (np.nanargmin(levels), np.nanargmax(levels)))
            )
            return f"{lead} {quantity} ranges over the {count} groups from {low} to {high}."
        if asked.since is not None:
            change = "relative change" if self.answer.is_ratio else "change"
            quantity = f"the {change} in {quantity} since {self.answer.point(asked.since[0])}"
        rows = self.answer.contrasts[:, -1]
        if np.isnan(rows[:, 3]).all() and not np.isnan(rows[:, 0]).any():
            return f"{lead} the model itself makes {quantity} the same in every group, whatever the data are."
        if count == 2:
            if np.isnan(rows[0, 0]):
                return f"{lead} the difference in {quantity} between the groups cannot be estimated."
            size, evidence = self._difference(rows[0])
            claim = (
                f"{size} with {asked.label(1)} {'as' if self.answer.is_ratio else 'than'} with {asked.label(0, False)}"
            )
            if rows[0, 3] < 0.05:
                return f"{lead} {quantity} is {claim} {evidence}."
            return f"{lead} there is no clear difference in {quantity}: it is {claim} {evidence}."
        told = np.sort(np.argsort(rows[:, 3], kind="stable")[: MOST_GROUPS - 1])
        claims = [f" with {asked.label(at + 1, False)} ".join(self._difference(rows[at])).strip() for at in told]
        if not (rows[:, 3] < 0.05).any():
            lead, quantity = f"{lead} no group clearly differs in {quantity}:", "it"
        return f"{lead} compared with {asked.label(0)}, {quantity} is {listing(claims, 'and')}."

    def remarks(self) -> str:
        """Return each group's own mean, and what else a reader must know to state the answer correctly."""
        findings = (finding.sentence for finding in self.findings() if not finding.also)
        return " ".join([*self._of_the_groups(), *self._of_the_estimand(), *self._of_the_data(), *findings])

    def findings(self) -> list[Finding]:
        """Return the findings on these groups and this outcome, such as a hazard ratio or a change with time.

        Those that `also` rest on the means are contrasts, which the answer itself replaces.
        """
        asked = self.asked
        if not 1 < len(asked.groups) <= MOST_GROUPS or len(asked.parts) > 1:
            return []
        found = (one for name in asked.by for one in by_covariate(self.fit).get(name, ()))
        return [one for one in found if one.about[1] == asked.part.name]

    def _of_the_groups(self) -> Iterator[str]:
        answer, asked, count = self.answer, self.asked, len(self.asked.groups)
        if 1 < count <= MOST_GROUPS:
            each = [f"{self._level(at)} with {asked.label(at, False)}" for at in range(count)]
            yield f"The {answer.quantity} is {listing(each, 'and')}."
        elif count > MOST_GROUPS:
            yield "By chance alone, the extremes of so many groups lie further apart than they should."
            for (side, term), test in self.fit.solution.term_tests().items():
                if side == asked.part.name and term.role == "covariate" and term.columns == tuple(asked.by):
                    yield f"A test of the whole term {term.name()} gives {p_phrase(test.p_value)}."
        if answer.is_constant():
            yield f"The model takes the {'ratio' if answer.is_ratio else 'difference'} to be the same at every time."

    def _of_the_estimand(self) -> Iterator[str]:
        fit, asked, people = self.fit, self.asked, self.fit.labels.subject_nouns
        if len(asked.groups) > 1 and (others := asked.adjusted_for(fit)):
            yield f"The comparison is adjusted for {listing(others, 'and')}."
        if asked.part.ends_follow_up and (start := fit.model.basis.domain.bounds[0, 0]):
            yield f"The risk is counted from {self.answer.point(np.asarray(start))}."
        causes = listing([cause.wording(fit.labels).outcome for cause in fit.model.terminals], "or")
        if asked.survivors:
            yield f"This is among the {people} with no {causes} by then."
        elif fit.model.terminals and not asked.part.ends_follow_up:
            yield f"This is for all {people}, as if none had been lost to {causes}."

    def _of_the_data(self) -> Iterator[str]:
        fit, asked, labels = self.fit, self.asked, self.fit.labels
        if asked.points is None:
            if asked.part.support is not None:
                yield "The region includes ground with hardly any data, where the map is an extrapolation."
        elif not asked.part.ends_follow_up and not self.answer.is_seen(asked.points[-1]):
            yield "There are hardly any data there, so this is an extrapolation."
        elif asked.points.ndim == 1 and len(asked.groups) <= MOST_GROUPS and (split := Split.of(fit, asked)):
            nearness = "nearest to" if any(is_numeric(fit, name) for name in asked.by) else "with"
            for at, who in enumerate(split.masks):
                left = followed(fit, asked.part, who, asked.points[-1:])[1].item()
                if left < min(_FEW, _FEW_SHARE * who.sum()):
                    group = counted(int(who.sum()), labels.subject_noun)
                    group += f" {nearness} {asked.label(at)}" if asked.by else ""
                    yield f"The answer rests on the model, since follow-up lasts that long for {left} of the {group}."
        if left_out := fit.solution.known_cohort().left_out:
            yield f"It leaves out {counted(left_out, labels.subject_noun)} in groups that have no responses."

    def table(self) -> pd.DataFrame:
        """Return every group's mean and contrast at every point that was asked for."""
        answer, asked, rows = self.answer, self.asked, {}
        against = f"{'ratio to' if answer.is_ratio else 'difference from'} the first"
        against += "" if asked.since is None else f", in the change since {answer.point(asked.since[0])}"
        quantity = answer.quantity + (" (%)" if answer.is_share else "")
        for at, group in np.ndindex(answer.means.shape[1], len(asked.groups)):
            row = {quantity: cell(answer.means[group, at], answer.means[:, at])}
            if group:
                *values, p_value = answer.contrasts[group - 1, at]
                row |= {against: cell(np.array(values)), "p": "-" if np.isnan(p_value) else p_value_text(p_value)}
            rows[", ".join(filter(None, [asked.label(group), answer.when(at)]))] = row
        return pd.DataFrame(rows.values(), list(rows)).fillna("")

    def _level(self, group: int, with_interval: bool = False) -> str:
        means, unit = self.answer.means[:, -1], "%" if self.answer.is_share else ""
        if np.isnan(means[group, 0]):
            return "not estimable"
        middle, lower, upper = (text + unit for text in written(means[group], means))
        return f"{middle} (95% interval {lower} to {upper})" if with_interval else middle

    def _difference(self, row: np.ndarray) -> tuple[str, str]:
        """Return the words for a contrast's size, and those for its interval and p-value."""
        if np.isnan(row[3]):
            return "not estimable" if np.isnan(row[0]) else "the same by the model's own form", ""
        if self.answer.is_ratio:
            middle, lower, upper = written(row[:3])
            return f"{middle} times as high", f"(95% interval {lower} to {upper}; {p_phrase(row[3])})"
        texts = [text.lstrip("−") for text in written(row[:3])]
        ways = ["higher" if value >= 0 else "lower" for value in row[:3]]
        if ways[1] == ways[2]:
            limits = f"{' to '.join(texts[1:] if row[1] >= 0 else texts[:0:-1])} {ways[1]}"
        else:
            limits = f"{texts[1]} lower to {texts[2]} higher"
        unit = " percentage point" if texts[0] == "1" else " percentage points"
        size = f"{texts[0]}{unit if self.answer.is_share else ''} {ways[0]}"
        return size, f"(95% interval {limits}; {p_phrase(row[3])})"


def written(values: np.ndarray, among: np.ndarray | None = None) -> list[str]:
    """Write an estimate and its limits to two digits of the least margin, its own or that `among` rows like it."""
    rows = values[None] if among is None else among
    margins = np.abs(rows[:, 1:] - rows[:, :1])
    margin = margins[margins > 0].min(initial=np.inf)
    if not 1e-7 < margin < 1e12:
        return [f"{value:z.3g}".replace("-", "−") for value in values]
    decimals = 1 - math.floor(math.log10(margin))
    texts = (f"{round(x, decimals):z,.{max(decimals, 0)}f}" if abs(x) < 1e15 else f"{x:.2g}" for x in values)
    return [text.replace("-", "−") for text in texts]


def cell(values: np.ndarray, among: np.ndarray | None = None) -> str:
    """Write an estimate and its limits for a table."""
    return "not estimable" if np.isnan(values[0]) else "{} [{}, {}]".format(*written(values, among))
