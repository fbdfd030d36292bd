"""One self-contained page: the finding, then the figures, tables and settings behind it."""

import base64
import io
import os
from collections.abc import Callable
from importlib import resources
from importlib.metadata import version
from pathlib import Path

import jinja2
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jointpp.plot.canvas import SIZE
from jointpp.report import findings
from jointpp.report.fonts import fonts_for
from jointpp.report.panels import sections
from jointpp.results.fit import Fit
from jointpp.results.writing import write_atomically


def write_report(fit: Fit, path: str | os.PathLike[str]) -> Path:
    source = (resources.files("jointpp.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    with style.context("default"), fonts_for(fit):
        figures = {
            title: [(_png(draw), text) for draw, text in panels] for title, panels in sections(fit).items() if panels
        }
    page = template.render(
        fit=fit,
        headline=findings.headline(fit),
        relations=findings.relations(fit),
        summary=fit.summary(),
        sections=figures,
        version=version("jointpp"),
    )
    return write_atomically(path, page.encode())


def _png(draw: Callable[..., Figure]) -> str:
    figure, buffer = Figure(figsize=SIZE, dpi=140, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    ConstrainedLayoutEngine().execute(figure)  # left to `savefig`, the layout would cost a second drawing
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
