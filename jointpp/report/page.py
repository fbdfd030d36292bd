"""One self-contained page: the finding, then the figures, tables and settings behind it."""

import base64
import io
import os
import warnings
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
from jointpp.report.sections import Panel, sections
from jointpp.results.results import Results
from jointpp.storage.writing import write_atomically
from jointpp.summary.findings import findings as main_findings
from jointpp.summary.tables import Summary


def write_report(fit: Results, path: str | os.PathLike[str]) -> Path:
    source = (resources.files("jointpp.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    summary = Summary.of(fit)
    with style.context("default"), fonts_for(fit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Forecasts carry")  # the page says so among its settings
        drawn = {
            title: [(block, list(map(_png, block.panels))) for block in blocks]
            for title, blocks in sections(fit, summary).items()
        }
    page = template.render(
        fit=fit,
        verdict=findings.verdict(fit, summary),
        headline=findings.headline(fit),
        findings=main_findings(fit),
        summary=summary,
        sections=drawn,
        version=version("jointpp"),
    )
    return write_atomically(path, page.lstrip().encode())


def _png(panel: Panel) -> str:
    size = SIZE[0] * (1 + panel.wide), SIZE[1]
    figure, buffer = Figure(figsize=size, dpi=140, layout="constrained"), io.BytesIO()
    panel.draw(ax=figure.subplots())
    ConstrainedLayoutEngine().execute(figure)  # left to `savefig`, the layout would cost a second drawing
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
