"""One self-contained page: the finding, then the figures, tables and settings behind it."""

import base64
import os
import warnings
from importlib import resources
from importlib.metadata import version
from pathlib import Path

import jinja2
from matplotlib import style

from jointpp.present.report import findings
from jointpp.present.report.fonts import fonts_for
from jointpp.present.report.pictures import as_png
from jointpp.present.report.sections import Panel, sections
from jointpp.present.text.findings import findings as main_findings
from jointpp.present.text.tables import Summary
from jointpp.questions.results import Results
from jointpp.questions.warning import quietly
from jointpp.writing import write_atomically


@quietly()
def write_report(fit: Results, path: str | os.PathLike[str]) -> Path:
    """Write the report of a fit as one HTML file."""
    source = (resources.files("jointpp.present.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    summary = Summary.of(fit)
    with style.context("default"), fonts_for(fit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Forecasts carry")  # the page says so among its settings
        drawn = {
            title: [(block, list(map(_embedded, block.panels))) for block in blocks]
            for title, blocks in sections(fit, summary).items()
        }
    page = template.render(
        fit=fit,
        verdict=findings.verdict(fit, summary),
        leading=findings.about_covariates(fit),
        headline=findings.headline(fit),
        findings=main_findings(fit),
        summary=summary,
        sections=drawn,
        version=version("jointpp"),
    )
    return write_atomically(path, page.lstrip().encode())


def _embedded(panel: Panel) -> str:
    return base64.b64encode(as_png(panel.draw, panel.wide)).decode()
