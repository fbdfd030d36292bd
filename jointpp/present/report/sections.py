"""What the report shows, part by part: sentences, tables, and rows of figures with their captions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jointpp import plot
from jointpp.inference.doubts import Result
from jointpp.model.covariates import covariates_in
from jointpp.model.parts.part import Part
from jointpp.present.report import findings
from jointpp.present.text import bias
from jointpp.present.text.assumptions import corrections, tipping_point
from jointpp.present.text.covariates import by_covariate, nothing_clear
from jointpp.present.text.findings import marked
from jointpp.present.text.tables import Summary, compared_table, effects_title
from jointpp.present.text.units import Units, doubt, p_phrase
from jointpp.questions.results import Results

_MOST_COMPONENTS = 4  # drawn for each part


class Panel(NamedTuple):
    draw: Callable[..., Figure]
    caption: str
    wide: bool = False  # whether it takes a whole row


@dataclass
class Passage:
    title: str = ""
    text: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def sections(fit: Results, summary: Summary) -> dict[str, list[Passage]]:
    """Return the report's sections by title. A section or a block with nothing to show is left out."""
    writer, model = _Writer(fit, summary), fit.model
    found = {"What the covariates do": writer.covariates()}
    found |= {f"Did {bias.ignored(fit)} bias the result?": writer.comparison(), f"The {writer.noun}": writer.events()}
    found |= {f"The response: {part.wording(fit.labels).outcome}": writer.response(part) for part in model.responses}
    found |= {part.name: [writer.effects(part)] for part in model.outcomes}
    found |= {"How follow-up ends": writer.endings(), "How the parts are related": writer.associations()}
    found |= {"Does the model suit the data?": writer.checks(), "Further estimates": [Passage(tables=writer.tables)]}
    kept = {title: [one for one in blocks if one.text or one.panels or one.tables] for title, blocks in found.items()}
    return {title: blocks for title, blocks in kept.items() if blocks}


class _Writer:
    def __init__(self, fit: Results, summary: Summary) -> None:
        self.fit, self.model, self.summary, self.in_time = fit, fit.model, summary, len(fit.labels.point) == 1
        self.noun = fit.labels.nouns
        self.tables, negligible = dict(summary.tables), fit.negligible  # each part takes its own from these
        self.shown: dict[Part | None, list[str]] = {
            part: [name for name in part.score_names[:_MOST_COMPONENTS] if name not in negligible]
            for part in fit.model.parts
        }

    def covariates(self) -> list[Passage]:
        fit, found = self.fit, by_covariate(self.fit)
        told = [finding for each in found.values() for finding in each]
        unclear = [name for name, each in found.items() if not each]
        block = Passage(text=marked(fit, told + ([nothing_clear(fit, unclear)] if unclear else [])))
        groups = [one.name for one in self.model.layout.regressors.covariates if one.name in found]
        groups = [
            name
            for name in groups
            if len(covariates_in(self.model)[name].levels or ()) in range(2, 6)
            or name in fit.solution.known_cohort().binary
        ]
        parts = [
            part.name
            for part in self.model.responses[:_MOST_COMPONENTS]
            if part.family.mean_range()[0] == -np.inf or not self.model.latent.heavy_tailed
        ]
        for of in [*parts, *(["terminal"] if self.model.terminals else [])] if groups and self.in_time else ():
            kinds = (Result.SURVIVAL, Result.HAZARDS) if of == "terminal" else (Result.MEANS, Result.EFFECTS)
            caption = "The whole cohort, had everyone been in each group in turn." + doubt(fit, *kinds)
            block.panels.append(Panel(partial(plot.means, fit, groups[0], of), caption))
        return [block]

    def comparison(self) -> list[Passage]:
        fit, blocks = self.fit, []
        for part in self.model.responses if fit.converged and fit.has_comparison and self.model.processes else ():
            caption = "A broken line that leaves the band differs from the joint model by more than its uncertainty."
            caption = caption if self.in_time else "Maps that look alike mean that the location did no harm."
            first, *rest = bias.verdict(fit, part)
            block = Passage(part.names.label or "", [first + doubt(fit, Result.MEANS), *rest])
            block.text += filter(None, [corrections(fit, [part]), tipping_point(fit, part)])
            block.panels.append(
                Panel(partial(plot.compare_means, fit, variable=part.names.label), caption, not self.in_time)
            )
            if not (table := compared_table(fit, part)).empty:
                caption = "A mark outside the grey strip is outside the joint model's interval."
                block.panels.append(Panel(partial(plot.compare_effects, fit, variable=part.names.label), caption))
                block.tables[f"Effects on {part.wording(fit.labels).predictor}, with 95% intervals"] = table
            blocks.append(block)
        return blocks

    def events(self) -> list[Passage]:
        fit, part, memory = self.fit, self.model.intensity, self.fit.solution.record.request["memory"]
        if part is None:
            return []
        states = {"gap": "the median gap", "last": "an average reading"}
        after = ", after " + " and ".join(map(states.__getitem__, memory)) if memory else ""
        panels = [
            Panel(
                partial(plot.intensity, fit),
                f"The rate of {self.noun} for a typical subject{after}." + doubt(fit, Result.RATE),
                not self.in_time,
            )
        ]
        if fit.events is not None:
            caption = f"The data: when {self.noun} came." if self.in_time else "The data: a symbol for each subject."
            panels.append(Panel(partial(plot.raster, fit.events), caption))
        past = Passage(f"How {self.noun} depend on the last one", list(findings.pathway_sentences(fit)))
        if part.design.gap is not None:
            caption = "A flat line would be a Poisson process. Ticks mark observed gaps."
            past.panels.append(Panel(partial(plot.gap_effect, fit), caption))
        return [Passage(panels=panels), past, self.effects(part), self._components(part)]

    def response(self, part: Part) -> list[Passage]:
        alive = ", were it never to have a terminal event" if self.model.terminals else ""
        panels = [
            Panel(
                partial(plot.response, self.fit, variable=part.names.label),
                f"For a typical subject{alive}." + doubt(self.fit, Result.MEANS),
                not self.in_time,
            )
        ]
        if self.fit.events is not None:
            panels.append(Panel(partial(plot.trajectories, self.fit.events, variable=part.names.label), "The data."))
        return [Passage(panels=panels), self.effects(part), self._components(part)]

    def endings(self) -> list[Passage]:
        fit, events = self.fit, self.fit.events
        blocks = [self.effects(part) for part in self.model.terminals]
        if not blocks or events is None:
            return blocks
        # The forecast is made halfway through the follow-up of a subject with a typical number of events.
        at = np.argsort(np.bincount(events.owner, minlength=len(events)), kind="stable")[len(events) * 2 // 3]
        who, halfway = events.subjects[at], float(events.spans()[at].mean())
        fitted = Panel(partial(plot.survival, fit), "The black line should stay within the band.")
        forecasts = [
            Panel(partial(plot.subject, fit, who, history_until=halfway), "As long as it survives."),
            Panel(
                partial(plot.survival, fit, who, history_until=halfway),
                "Its chance of surviving." + doubt(fit, Result.FORECASTS),
            ),
        ]
        return [
            *blocks,
            Passage(panels=[fitted]),
            Passage("One subject, forecast from half its follow-up", panels=forecasts),
        ]

    def associations(self) -> list[Passage]:
        fit, shown, blocks = self.fit, self.shown, []
        responses = [part for part in self.model.responses if shown[part]]
        pairs = [pair for part in responses for pair in product(shown.get(self.model.intensity, []), shown[part])]
        if pairs and not self.model.independent:
            colours = f"Red: more {self.noun} go with a higher response. Blue: with a lower one."
            meaning = (
                f"Each u is a way in which subjects' {self.noun} differ, and each v one in which their responses do."
            )
            panels = [
                Panel(partial(plot.correlation_surface, fit, variable=part.names.label), colours) for part in responses
            ]
            panels += [Panel(partial(plot.correlations, fit), meaning), *self._strongest_scores(pairs)]
            blocks.append(Passage(f"{self.noun.capitalize()} and responses", findings.relations(fit), panels))
        if pairs := [pair for a, b in combinations(responses, 2) for pair in product(shown[a], shown[b])]:
            caption = "The responses are related through their scores alone: given those, their noise is independent."
            between = Panel(partial(plot.correlations, fit, between_responses=True), caption)
            blocks.append(Passage("The responses with each other", panels=[between, *self._strongest_scores(pairs)]))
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
        if self.model.intensity is not None:
            panels.append(Panel(partial(plot.counts, fit), "The line should stay within the band."))
            panels.append(Panel(partial(plot.rescaling, fit), rescaled))
        for part in self.model.responses:
            caption = "There should be no pattern in level or in spread."
            panels.append(Panel(partial(plot.residuals, fit, variable=part.names.label), caption))
            if part.family.has_cdf():
                caption = f"Dots off the line mean that the {type(part.family).__name__} family does not suit."
                panels.append(Panel(partial(plot.normal_residuals, fit, variable=part.names.label), caption))
        if any(self.shown.values()):
            caption = "Ends that bend away from the line mean outlying subjects, which Student-t scores allow for."
            panels.append(Panel(partial(plot.normal_scores, fit), caption))
        for score in (scores[0] for scores in list(self.shown.values())[:2] if scores):
            panels.append(
                Panel(
                    partial(plot.extremes, fit, score),
                    f"Fitted curves and data at the extremes of {score}.",
                    not self.in_time,
                )
            )
        return [block, Passage(panels=panels)]

    def _table_of(self, part: Part) -> dict[str, pd.DataFrame]:
        title = effects_title(self.fit, part)
        return {title: self.tables.pop(title)} if title in self.tables else {}

    def effects(self, part: Part) -> Passage:
        fit, block = self.fit, Passage(tables=self._table_of(part))
        for covariate in self.model.layout.regressors.covariates:
            curves = [name for name, curve in part.effect_curves.items() if curve.effect.columns == (covariate.name,)]
            for name in curves:
                caption = f"A test that it is constant gives {p_phrase(fit.constancy_tests().p_value[name])}."
                block.panels.append(Panel(partial(plot.effect_curve, fit, name), caption, not self.in_time))
            if curves and part.names.score_symbol:
                draw = partial(plot.groups, fit, covariate.name, part.names.kind, variable=part.names.label)
                caption = "Each group's typical subject, at the average of any other covariates."
                block.panels.append(Panel(draw, caption, not self.in_time))
        for smooth in part.smooths:
            caption = "The curve is centred to average zero over the data."
            block.panels.append(Panel(partial(plot.smooth, fit, smooth.name, part.name), caption))
        return block

    def _components(self, part: Part) -> Passage:
        fit, block, units = self.fit, Passage("How subjects differ"), Units.of(part, self.fit.labels)
        for score in self.shown[part]:
            size = f"One standard deviation of it is typically {units.spread(fit.score_size[score])}"
            meaning = f"A high {score} means {findings.describe(fit, score, 1).rstrip(',')}. {size}."
            block.panels.append(Panel(partial(plot.effect, fit, score), meaning))
            # A level or a line has no shape to show. In the plane the two maps are the same but for their scale.
            if self.in_time and part in self.model.shaped:
                shape = f"Its component, scaled to unit norm, so that the score's sd is {fit.score_sd[score]:.3g}."
                block.panels.append(Panel(partial(plot.component, fit, score), shape))
        return block

    def _strongest_scores(self, pairs: list[tuple[str, str]]) -> list[Panel]:
        if self.fit.solution.subjects is None:
            return []
        first, second = max(pairs, key=lambda pair: abs(self.fit.score_correlation.loc[pair]))
        caption = "A dot for each subject. Predictions look more tightly related than the scores are."
        return [Panel(partial(plot.scores, self.fit, first, second), caption)]
