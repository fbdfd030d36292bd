"""What the report shows below its first screen: sentences, tables, and rows of figures with their captions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from jointpp import plot
from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.present.report import findings
from jointpp.present.report.answer import MOST_GROUPS, Answer
from jointpp.present.report.opening import Opening, has_answer, panel_of
from jointpp.present.report.pictures import Panel
from jointpp.present.report.question import Asked
from jointpp.present.report.statement import Statement
from jointpp.present.report.studied import in_one_line, who_was_studied
from jointpp.present.text import bias
from jointpp.present.text.assumptions import corrections, tipping_point
from jointpp.present.text.covariates import by_covariate, nothing_clear, outcomes
from jointpp.present.text.relations import relations
from jointpp.present.text.tables import Summary, compared_table, effects_title
from jointpp.present.text.units import Finding, Units, p_phrase
from jointpp.questions.results import Results

_MOST_COMPONENTS = 4  # described for each part
_DRAWN = 0.3  # the share of a part's variance from which a component after its first is drawn too
_MOST_RELATIONS = 3  # that are told among the findings


@dataclass
class Passage:
    """A stretch of a section. Its text and its tables show the kinds of result that it `rests_on`."""

    title: str = ""
    text: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    rests_on: tuple[Result, ...] = ()
    parts: tuple[Part, ...] = ()  # that it is about, if only some
    findings: list[Finding] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.text or self.panels or self.tables or self.findings or self.facts)


class Section(NamedTuple):
    """A title with its passages. Those that only a statistician needs are folded away."""

    title: str
    passages: list[Passage]
    is_folded: bool


def sections(fit: Results, asked: Asked, first: Opening) -> list[Section]:
    """Return the report's sections. A section or a passage with nothing to show is left out."""
    writer, model = _Writer(fit, asked, first), fit.model
    main = {
        "Who was studied": writer.studied(),
        "The fit over the data": writer.answers(),
        "Other findings": writer.other_findings(),
    }
    folded = {f"Did {bias.ignored(fit)} bias the result?": writer.comparison(), f"The {writer.noun}": writer.events()}
    folded |= {f"The response: {part.wording(fit.labels).outcome}": writer.response(part) for part in model.responses}
    folded |= {part.name: [writer.effects(part)] for part in model.outcomes}
    folded["How follow-up ends"] = [writer.effects(part) for part in model.terminals]
    folded |= {"How the parts are related": writer.associations(), "Does the model suit the data?": writer.checks()}
    folded["Further estimates"] = [
        Passage(tables={title: rows}, rests_on=kinds) for title, (rows, kinds) in writer.tables.items()
    ]
    folded["Settings"] = [Passage(facts=writer.summary.facts)]
    return [
        Section(title, list(filter(None, passages)), group is folded)
        for group in (main, folded)
        for title, passages in group.items()
        if any(passages)
    ]


class _Writer:
    def __init__(self, fit: Results, asked: Asked, first: Opening) -> None:
        self.fit, self.model, self.asked, self.first = fit, fit.model, asked, first
        self.summary, self.in_time = Summary.of(fit), len(fit.labels.point) == 1
        self.noun, self.people = fit.labels.nouns, fit.labels.subject_nouns
        others = [part for part in outcomes(fit.model) if not first.answer or [part] != list(asked.parts)]
        questions = (asked.about(fit, part) for part in others)
        self.other_answers = [Answer(fit, question) for question in questions if has_answer(fit, question)]
        self.tables, negligible = dict(self.summary.estimates), fit.negligible  # each part takes its own from these
        self.shown: dict[Part | None, list[str]] = {
            part: [name for name in part.score_names[:_MOST_COMPONENTS] if name not in negligible]
            for part in fit.model.parts
        }

    def studied(self) -> list[Passage]:
        fit = self.fit
        if fit.events is None:
            how = "For the counts in each group and the data under the curves, open it with load(path, events=...)."
            return [Passage(text=[f"{in_one_line(fit)}. A saved fit does not hold its data. {how}"])]
        table = who_was_studied(fit, self.asked)
        title = "The counts are not weighted" if fit.labels.sampling_weights else ""
        return [Passage(tables={title: table.T if table.shape[1] > MOST_GROUPS + 1 else table})]

    def answers(self) -> list[Passage]:
        """Return the first answer's table, and then the same comparison on each other outcome."""
        first, passages = self.first, []
        if first.table is not None:
            tables = {"The answer in numbers, with 95% intervals": first.table}
            passages.append(Passage(tables=tables, rests_on=first.rests_on, parts=(*self.asked.parts,)))
        for answer in self.other_answers:
            told, parts = Statement(answer), (answer.asked.part,)
            text = [told.sentence(), told.remarks()]
            passages.append(Passage(told.title(), text, [panel_of(answer)], {}, answer.rests_on, parts))
        return passages

    def other_findings(self) -> list[Passage]:
        """Return the clear findings, less those that the answers above have given."""
        fit, found = self.fit, by_covariate(self.fit)
        answers = filter(None, [self.first.answer, *self.other_answers])
        given = [one for answer in answers for one in Statement(answer).findings()]
        told = [one for each in found.values() for one in each if one not in given]
        if unclear := [name for name, each in found.items() if not each]:
            told.append(nothing_clear(fit, unclear))
        told += [one for one in relations(fit)[:_MOST_RELATIONS] if one.sentence != self.first.sentence]
        if fit.converged and (headline := findings.headline(fit))[1]:
            told.append(Finding(0.0, " ".join(headline), Result.ASSOCIATION))
        return [Passage(findings=told)]

    def comparison(self) -> list[Passage]:
        fit, blocks = self.fit, []
        for part in self.model.responses if fit.converged and fit.has_comparison and self.model.processes else ():
            caption = "A broken line that leaves the band differs from the joint model by more than its uncertainty."
            caption = caption if self.in_time else "Maps that look alike mean that the location did no harm."
            block = Passage(part.names.label or "", bias.verdict(fit, part), rests_on=(Result.MEANS,), parts=(part,))
            block.text += filter(None, [corrections(fit, [part]), tipping_point(fit, part)])
            draw = partial(plot.compare_means, fit, variable=part.names.label)
            block.panels.append(Panel(draw, caption, (Result.MEANS,), not self.in_time, [part]))
            if not (table := compared_table(fit, part)).empty:
                block.tables[f"Effects on {part.wording(fit.labels).predictor}, with 95% intervals"] = table
            blocks.append(block)
        return blocks

    def events(self) -> list[Passage]:
        fit, part, memory = self.fit, self.model.intensity, self.fit.solution.record.request["memory"]
        if part is None:
            return []
        states = {"gap": "the median gap", "last": "an average reading"}
        after = ", after " + " and ".join(map(states.__getitem__, memory)) if memory else ""
        panels = self._typical(part, partial(plot.intensity, fit), after)
        if fit.events is not None:
            caption = f"when {self.noun} came" if self.in_time else f"a symbol for each {fit.labels.subject_noun}"
            panels.append(Panel(partial(plot.raster, fit.events), f"The data: {caption}."))
        title = f"How {self.noun} depend on the last one"
        past = Passage(title, list(findings.pathway_sentences(fit)), rests_on=(Result.RATE,))
        if part.design.gap is not None:
            caption = "A flat line would be a Poisson process. Ticks mark observed gaps."
            past.panels.append(Panel(partial(plot.gap_effect, fit), caption, (Result.RATE,)))
        return [Passage(panels=panels), past, self.effects(part), self._components(part)]

    def response(self, part: Part) -> list[Passage]:
        alive = ", were it never to have a terminal event" if self.model.terminals else ""
        panels = self._typical(part, partial(plot.response, self.fit, variable=part.names.label), alive)
        if self.fit.events is not None:
            panels.append(Panel(partial(plot.trajectories, self.fit.events, variable=part.names.label), "The data."))
        return [Passage(panels=panels), self.effects(part), self._components(part)]

    def _typical(self, part: Part, draw: Callable[..., Figure], proviso: str) -> list[Panel]:
        """Return the picture of the typical subject, unless the population's curve with its band has been drawn."""
        if self.in_time and has_answer(self.fit, self.asked._replace(parts=[part])):
            return []
        caption = f"For a typical {self.fit.labels.subject_noun}{proviso}."
        return [Panel(draw, caption, (Result.means_of(part),), not self.in_time, [part])]

    def associations(self) -> list[Passage]:
        fit, shown, blocks = self.fit, self.shown, []
        responses = [part for part in self.model.responses if shown[part]]
        if responses and shown.get(self.model.intensity) and not self.model.independent:
            kinds = (Result.ASSOCIATION,)
            colours = f"Red: more {self.noun} go with a higher response. Blue: with a lower one."
            panels = [
                Panel(partial(plot.correlation_surface, fit, variable=part.names.label), colours, kinds)
                for part in responses
            ]
            blocks.append(
                Passage(f"{self.noun.capitalize()} and responses", findings.relations(fit), panels, {}, kinds)
            )
        if len(responses) > 1:
            caption = "The responses are related through their scores alone: given those, their noise is independent."
            between = Panel(
                partial(plot.correlations, fit, between_responses=True), caption, (Result.BETWEEN_RESPONSES,)
            )
            blocks.append(Passage("The responses with each other", panels=[between]))
        return blocks

    def checks(self) -> list[Passage]:
        fit, block = self.fit, Passage()
        if self.summary.failed or self.summary.passed:
            checks = fit.checks()
            columns = {"statistic": checks.statistic.map("{:z.2g}".format), "evidence": checks.p_value.map(p_phrase)}
            block.tables["A check fails if its departure is both significant and large"] = pd.DataFrame(
                columns | {"verdict": checks.passed.map({True: "passed", False: "FAILED"})}
            )
        if fit.events is None:
            return [block]
        rescaled = "Both lines should follow the diagonal. Gaps below it mean bursts, and gaps above it a rhythm."
        panels = []
        if "counts" in self.summary.failed:  # since its simulations are slow
            panels.append(Panel(partial(plot.counts, fit), "The line should stay within the band."))
        if self.model.intensity is not None:
            panels.append(Panel(partial(plot.rescaling, fit), rescaled))
        for part in self.model.responses:
            caption = "There should be no pattern in level or in spread."
            panels.append(Panel(partial(plot.residuals, fit, variable=part.names.label), caption))
            if part.family.has_cdf():
                caption = f"Dots off the line mean that the {type(part.family).__name__} family does not suit."
                panels.append(Panel(partial(plot.normal_residuals, fit, variable=part.names.label), caption))
        if "scores" in self.summary.failed:
            caption = (
                f"Ends that bend away from the line mean outlying {self.people}, which Student-t scores allow for."
            )
            panels.append(Panel(partial(plot.normal_scores, fit), caption))
        return [block, Passage(panels=panels)]

    def effects(self, part: Part) -> Passage:
        fit, title, kinds = self.fit, effects_title(self.fit, part), (Result.effects_on(part),)
        tables = {title: self.tables.pop(title).rows} if title in self.tables else {}
        block = Passage(tables=tables, rests_on=kinds, parts=(part,))
        for name in part.effect_curves:
            caption = f"A test that it is constant gives {p_phrase(fit.constancy_tests().p_value[name])}."
            block.panels.append(Panel(partial(plot.effect_curve, fit, name), caption, kinds, not self.in_time, [part]))
        for smooth in part.smooths:
            caption = "The curve is centred to average zero over the data."
            block.panels.append(Panel(partial(plot.smooth, fit, smooth.name, part.name), caption, kinds, parts=[part]))
        return block

    def _components(self, part: Part) -> Passage:
        fit, units = self.fit, Units.of(part, self.fit.labels)
        kinds = (Result.VARIANCES, *([Result.RATE] if part is self.model.intensity else []))
        block = Passage(f"How {self.people} differ", rests_on=kinds, parts=(part,))
        for score in self.shown[part]:
            size = f"One standard deviation of it is typically {units.spread(fit.score_size[score])}"
            meaning = f"A high {score} means {findings.describe(fit, score, 1).rstrip(',')}. {size}."
            if block.panels and fit.variance_share[score] < _DRAWN:
                block.text.append(meaning)
            else:
                block.panels.append(Panel(partial(plot.effect, fit, score), meaning, kinds, parts=[part]))
        return block
