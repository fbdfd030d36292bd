"""One self-contained page: the finding, then the figures, tables and settings behind it."""

import base64
import io
import os
from collections.abc import Callable
from functools import partial
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jointpp import plot
from jointpp.plot.canvas import SIZE
from jointpp.report import findings
from jointpp.report.fonts import fonts_for
from jointpp.results import summary
from jointpp.results.cautions import negligible_scores
from jointpp.results.fit import Fit
from jointpp.results.writing import write_atomically

Panel = tuple[Callable[..., Figure], str]  # what draws it, and its caption
_MOST_COMPONENTS = 4  # drawn on each side


def write_report(fit: Fit, path: str | os.PathLike[str]) -> Path:
    source = (resources.files("jointpp.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    with style.context("default"), fonts_for(fit):
        sections = {
            title: [(_png(draw), text) for draw, text in panels] for title, panels in _sections(fit).items() if panels
        }
    page = template.render(
        fit=fit,
        headline=findings.headline(fit),
        relations=findings.relations(fit),
        test=summary.test_line(fit),
        sections=sections,
        tables=summary.tables(fit),
        facts=summary.facts(fit),
        version=version("jointpp"),
    )
    return write_atomically(path, page.encode())


def _sections(fit: Fit) -> dict[str, list[Panel]]:
    def of(draw: Callable[..., Figure], *arguments: Any) -> Callable[..., Figure]:
        return partial(draw, fit, *arguments)

    negligible, in_time = negligible_scores(fit), fit.model.basis.domain.dimension == 1
    names = [name for name in fit.model.score_names if name not in negligible and int(name[1:]) <= _MOST_COMPONENTS]
    pairs = [(u, v) for u in names for v in names if (u[0], v[0]) == ("u", "v") and not fit.model.independent]
    related: list[Panel] = []
    if pairs:
        u, v = max(pairs, key=lambda pair: abs(fit.cross_correlation.loc[pair]))
        related = [
            (
                of(plot.correlations),
                "Each u is a way in which subjects' events differ, and each v one in which their responses do.",
            ),
            (of(plot.correlation_surface), "Red: more events go with a higher response. Blue: with a lower one."),
            (
                of(plot.scores, u, v),
                "A dot for each subject. Predictions look more tightly related than the scores are.",
            ),
        ]
    components: list[Panel] = []
    for name in names:
        caption = f"A high {name} means {findings.describe(fit, name, 1).rstrip(',')}."
        components.append((of(plot.effect, name), caption))
        components += [(of(plot.component, name), f"The shape of {name}, and how sure it is.")] * in_time
    sections = {
        "How events and responses are related": related,
        "The average subject": [
            (of(plot.intensity), "The rate of events for a subject whose scores are all zero."),
            (of(plot.response), "The response of that subject."),
        ],
        "How subjects differ": components,
    }
    if fit.events is None:
        return sections
    leading = [name for name in ("u1", "v1", "v2") if name in names]
    return sections | {
        "The data": [
            (partial(plot.trajectories, fit.events), "What was measured."),
            (
                partial(plot.raster, fit.events),
                "When it was measured." if in_time else "Where; a symbol for each subject.",
            ),
            *((of(plot.extremes, name), f"Fitted curves and data at the extremes of {name}.") for name in leading),
        ],
        "Does the model suit the data?": [
            (of(plot.counts), "The line should stay within the band."),
            (
                of(plot.rescaling),
                "Both lines should follow the diagonal. Gaps below it mean clustered events; above it, regular ones.",
            ),
            (of(plot.residuals), "There should be no pattern in level or in spread."),
            *[(of(plot.normal_residuals), "Dots off the line mean that the noise is not Gaussian.")]
            * (fit.noise_sd > 0),
            *[
                (
                    of(plot.normal_scores),
                    "Ends that bend away from the line mean outlying subjects, which Student-t scores allow for.",
                )
            ]
            * bool(names),
        ],
    }


def _png(draw: Callable[..., Figure]) -> str:
    figure, buffer = Figure(figsize=SIZE, dpi=140, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    ConstrainedLayoutEngine().execute(figure)  # left to `savefig`, the layout would cost a second drawing
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
