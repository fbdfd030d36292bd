import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from examples import report_text
from matplotlib import pyplot
from matplotlib.figure import Figure

import jointpp as jp
from jointpp.present.report import findings

RESPONSE = r"<b>price</b> in $_\bad{$"
ARGUMENTS = {
    "component": ["u1"],
    "effect": ["v1"],
    "extremes": ["u1"],
    "smoothing": ["v1", [1e-5, 1]],
    "subject": ["<i>$3^$"],
}


@pytest.fixture(scope="module", params=["time", "plane"])
def awkward(request):
    events = jp.datasets.paper_design(80) if request.param == "time" else jp.datasets.spatial_design(60)
    subjects = events.subjects.map("<i>${}^$".format)
    events = replace(events, subjects=subjects, labels=replace(events.labels, response=RESPONSE))
    return jp.fit(events, basis=None if request.param == "time" else jp.Radial(events.domain, 12), starts=1)


@pytest.mark.parametrize("name", jp.plot.__all__)
def test_each_plot_draws_on_the_axes_it_is_given(awkward, name):
    figure, subject = Figure(), awkward.events if name in ("raster", "trajectories") else awkward
    ax, spatial = figure.subplots(), awkward.events.points.ndim == 2
    if spatial and name == "smoothing":
        with pytest.raises(jp.InputError, match="points in time"):
            jp.plot.smoothing(awkward, "mu")
        return
    assert getattr(jp.plot, name)(subject, *ARGUMENTS.get(name, []), ax=ax) is figure
    figure.draw_without_rendering()  # fails if users' text is read as mathematics
    assert ax.has_data() and ax.get_title() and ax.get_xlabel()
    assert all(image.get_clip_path() is not None and ax.get_aspect() == 1 for image in ax.images if spatial)


def test_a_forecast_plot_shows_the_prediction(fit):
    figure = jp.plot.subject(fit, 3, history_until=0.4)
    x, y = figure.axes[0].lines[0].get_data()
    assert np.asarray(y) == pytest.approx(fit.predict(fit.events.select(3), x, 0.4).response)
    pyplot.close(figure)


def test_the_surface_is_the_correlation_of_the_curves(fit):
    surface = jp.plot.correlation_surface(fit, Figure().subplots()).axes[0].images[0].get_array()
    curves = fit.curves([0.25, 0.5])
    phi, psi = curves[["phi1", "phi2"]].to_numpy()[0], curves[["psi1", "psi2"]].to_numpy()[1]
    spreads = np.linalg.norm(phi * fit.score_sd[:2]) * np.linalg.norm(psi * fit.score_sd[2:])
    assert surface[100, 50] == pytest.approx(phi @ fit.cross_covariance.to_numpy() @ psi / spreads)


def test_the_finding_follows_the_fit(fit):
    assert "is informative" in findings.headline(fit)[0]
    assert re.search(
        r"more visits, mostly at point 0\.[123].* tend to have higher response.*u1 and v1",
        " ".join(findings.relations(fit)),
    )
    null = jp.fit(jp.datasets.paper_design(correlation=0), starts=1)
    assert "no clear evidence" in findings.headline(null)[0] and not findings.relations(null)


def test_a_loaded_fit_reports_without_its_events(fit, tmp_path):
    page = report_text(jp.load(fit.save(tmp_path / "fit")), tmp_path)
    assert "How subjects differ" in page and "<h2>The data" not in page and "bias the result" in page


def test_a_notebook_shows_tables_with_the_users_text_escaped(awkward):
    shown = awkward._repr_html_()
    assert shown.count("<table") > 3 and "<pre" not in shown and "<b>" not in shown and "&lt;b&gt;price" in shown


def test_the_page_in_a_browser_at_phone_width(awkward, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser and not os.environ.get("CI"):
        pytest.skip("chromium is not installed")
    assert not re.search(r"""(src|href)=["'](?!data:)""", awkward.report(tmp_path / "report.html").read_text())
    (tmp_path / "probe.html").write_text(
        """<iframe src="report.html" width="375" height="700" onload="
        const page = this.contentDocument, images = [...page.images];
        document.title = [images.filter(image => image.naturalWidth > 0).length, images.length,
            page.documentElement.scrollWidth, page.querySelectorAll('b, i').length,
            [...page.links].filter(link => !page.querySelector(link.hash)).length,
            Math.round(page.querySelector('header').getBoundingClientRect().bottom),
            images.filter(image => image.offsetParent).length].join();
        document.body.append(page.querySelector('h1').textContent)"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = map(int, re.search("<title>(.*)</title>", dom)[1].split(","))
    drawn, images, width, injected, broken, first_screen, unfolded = found
    assert drawn == images > 8 and width <= 375 and injected == broken == 0
    assert first_screen < 844 and unfolded == 2  # the response and the rate
    assert "informative about " + RESPONSE.replace("<", "&lt;").replace(">", "&gt;") in dom
