"""Every kind of part against the plain likelihood, and the exact Hessian against differences."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from examples import Binary, clinic, from_rows, unfitted
from reference import PlainLikelihood

import jointpp as jp
from jointpp.engine.hessian import exact_information
from jointpp.engine.information import information
from jointpp.engine.rows import Exponential
from jointpp.fitting.estimation.chart import directions_at
from jointpp.fitting.estimation.objective import Objective
from jointpp.model.parts.terminal import Terminal

MODELS = {
    "two responses": {},
    "a binary response": {"family": {"z": Binary()}},
    "gap": {"memory": ("gap",)},
    "last": {"memory": ("last",)},
    "competing causes": {"link": ("value", "slope", "rate")},
    "counts": {"family": {"z": jp.NegativeBinomial()}},
    "counts and death": {"family": {"z": jp.Poisson()}, "link": ("value",)},
    "Student-t and death": {"latent": jp.StudentT(4), "link": ("value",)},
    "Student-t and memory": {"latent": jp.StudentT(4), "memory": ("gap", "last")},
    "Student-t, yes or no, and death": {"latent": jp.StudentT(4), "family": {"z": jp.Bernoulli()}, "link": ("value",)},
    "follows": {"follows": ("y",), "link": ("value",), "memory": ("last",)},
    "censored": {},
    "varying": {"link": ("value",), "memory": ("gap",)},
    "gaps": {"link": ("value",)},
    "gaps and changes": {"memory": ("gap",)},
    "intervals, gaps and changes": {"link": ("value",)},
    "trials": {"family": {"z": jp.Binomial()}, "memory": ("last",)},
    "everything": {"memory": ("gap", "last"), "link": ("value", "slope"), "effect_curves": ("dose",)},
    "smooths": {"formula": "dose + s(log(age)) + s(size, by=dose)", "link": ("value",)},
    "offsets": {"formula": "dose + offset(log(size)) + offset(heat)", "link": ("value",)},
    "a calendar": {"formula": "dose * season + heat", "link": ("value",)},
    "a calendar and memory": {"formula": "season + s(heat)", "memory": ("gap",)},
    "lines": {"formula": "dose * t", "components": ("level", "line"), "link": ("value", "slope")},
    "area": {"formula": "dose + dose:t + season + offset(heat)", "link": ("area",)},
}
PLANAR = {
    "the plane": {"formula": "dose + s(log(age))"},
    "plots that follow the response": {"formula": "dose + offset(log(size))", "follows": ("y",)},
    "maps and effort": {"formula": "dose * season + s(heat) + offset(log(effort))"},
    "maps in plots": {"formula": "season + heat"},
}
BREAKS = np.arange(1, 8) / 8  # where the calendars change, and the maps along each axis


def heat(points):
    cells = np.floor(8 * points)
    return np.sin(cells if points.ndim == 1 else cells @ [1, 3])


def season(points):
    return np.where(heat(points) > 0.5, "wet", "dry")


def columns(covariates, points, recorded):
    """The column of each effect in those models, by its name."""
    dose, age, size, wet = covariates.dose, covariates.get("age", 1), covariates.get("size", 1), season(points) == "wet"
    return {
        "dose": dose,
        "x": recorded,
        "t": points,
        "dose:t": dose * points,
        "heat": heat(points),
        "season[wet]": wet,
        "dose:season[wet]": dose * wet,
        "s(log(age))": (np.log(age), 1),
        "s(size):dose": (size, dose),
        "s(heat)": (heat(points), 1),
        "offset(log(size))": np.log(size),
        "offset(heat)": heat(points),
        "offset(log(effort))": np.log(np.nan_to_num(recorded, nan=1).clip(min=1e-9)),
    }


def people(count):
    at = np.arange(count)
    return pd.DataFrame({"id": at, "dose": np.sin(at), "age": 50 + 30 * np.cos(2 * at), "size": 2 + np.sin(3 * at)})


@cache
def study():
    """With a covariate, late entry without a first visit, a response that is often missing, and two causes."""
    events = clinic(150, death=True, second=True)
    late = np.arange(150) % 3 == 0
    events = events.with_rows(~late[events.owner] | (events.points > events.windows[events.owner, 1] / 4))
    causes = events.terminal.astype("str").mask(np.arange(150) % 2 == 0, "other").where(events.terminal.notna())
    return replace(
        events,
        windows=events.windows + np.outer(late * events.windows[:, 1] / 4, [1, 0]),
        responses=np.column_stack([events.responses[:, 0], np.heaviside(events.responses[:, 1], 0)]),
        covariates=pd.DataFrame({"dose": np.sin(np.arange(150))}, events.subjects),
        terminal=causes.astype("category"),
    )


@cache
def calendars():
    starts = np.append(0, BREAKS)
    return from_rows(
        [(0, 0.5, 0)], maps=pd.DataFrame({"t": starts, "heat": heat(starts), "season": season(starts)})
    ).maps


def survey(name):
    """Thirty replicates in the unit square, or each in a rectangle of its own."""
    rng, roster = np.random.default_rng(0), people(30)
    corners = np.hstack([rng.uniform(0, 0.3, (30, 2)), rng.uniform(0.6, 1, (30, 2))])
    owner = np.arange(30).repeat(rng.poisson(12, 30))
    rows = pd.DataFrame(rng.uniform(corners[owner, :2], corners[owner, 2:]), columns=["east", "north"])
    rows = rows.assign(id=owner, y=rng.normal(size=len(owner)), effort=rng.uniform(1, 4, len(owner)))
    options = {"subjects": roster.assign(plot=shapely.box(*corners.T)), "covariates": ["dose", "age", "size"]}
    if "plots" in name:
        options["window"] = "plot"
    if "maps" in name:
        cells = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
        options["maps"] = pd.DataFrame(cells, columns=["east", "north"]).assign(heat=heat(cells), season=season(cells))
    if "effort" in name:
        options["varying"] = "effort"
    return jp.Events.from_frame(
        rows, subject="id", point=["east", "north"], response="y", domain=(0, 0, 1, 1), **options
    )


def example(name):
    events = study() if "link" in MODELS[name] else replace(study(), terminal=None)
    rows = np.arange(len(events.owner))
    if name == "censored":
        events = replace(events, censoring=np.column_stack([rows % 3 - 1, 0 * rows]).astype(np.int8))
    if name == "trials":
        trials = np.column_stack([np.nan * rows, 2 + rows % 5])
        events = replace(events, responses=events.responses + np.outer(rows % 2, [0, 1]), trials=trials)
    start, end = events.windows.T
    if "gaps" in name:  # late in the waits before each subject's second and third visits
        later = np.flatnonzero(np.isin(rows - np.searchsorted(events.owner, events.owner), [1, 2]))
        limits = events.points[later, None] - np.diff(events.points)[later - 1, None] * [0.5, 0.1]
        events = replace(events, gaps=pd.DataFrame(limits, events.subjects[events.owner[later]], ["start", "end"]))
    if "changes" in name:
        times = pd.MultiIndex.from_arrays([events.subjects, 0.2 * start + 0.8 * end])
        events = replace(events, changes=pd.DataFrame({"x": np.sin(np.arange(150))}, times))
    if "intervals" in name:
        events = replace(events, last_seen=pd.Series(0.4 * start + 0.6 * end, events.subjects))
    if name == "varying" or "changes" in name:
        events = replace(events, varying=pd.DataFrame({"x": np.where(rows % 4, np.cos(rows), np.nan)}))
    if "formula" in MODELS[name]:
        events = replace(events.only("y"), covariates=people(150).set_index("id"), maps=calendars())
        return unfitted(events, **MODELS[name]), events
    if "latent" in MODELS[name]:  # whose plain version is five times as slow
        options = MODELS[name] | {"family": MODELS[name].get("family", {}).get("z")}
        return unfitted(events.only("z"), (1, 1), **options), events.only("z")
    skewed = (
        name == "censored" or "intervals" in name or "family" in MODELS[name]
    )  # whose plain version is slow with many scores
    return unfitted(events, (1, {"y": 2 - skewed, "z": 1}), **MODELS[name]), events


def assert_plain(model, events, subjects, atol):
    found = model.log_prob(events.select(events.subjects[sorted(subjects)]))
    expected = torch.stack(
        [PlainLikelihood(model, events, at, columns, BREAKS).log_marginal() for at in sorted(subjects)]
    )
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)
    gradients = [torch.autograd.grad(x.sum(), model.parameters(), materialize_grads=True) for x in (found, expected)]
    torch.testing.assert_close(*gradients, atol=10 * atol, rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_match_the_plain_likelihood(name):
    model, events = example(name)
    for part in (model.intensity, *model.terminals):
        part.refinement += 3
    endings = study().terminal.cat.codes.to_numpy()
    subjects = [np.flatnonzero(endings == code)[at] for code, at in ((0, 1), (-1, 0), (1, 0))]
    assert_plain(model, events, subjects[: 1 if model.gaussians > 1 else None], atol=2e-5)


@pytest.mark.parametrize("name", PLANAR)
def test_value_and_gradient_match_the_plain_likelihood_in_the_plane(name):
    events = survey(name)
    model = unfitted(events, basis=jp.Radial(events.domain, 6), **PLANAR[name])
    if events.maps:  # whose rule promises a thousandth of a count, and the counts are about 12
        assert_plain(model, events, [0, 1], atol=5e-3)
    else:
        model.intensity.refinement += 2
        assert_plain(model, events, [0, 1], atol=2e-5)


@pytest.mark.parametrize("name", [name for name in MODELS if "link" in MODELS[name]])
@pytest.mark.parametrize("fades", [True, False])
def test_the_gradient_is_that_of_the_value_where_the_corrections_are_large(name, fades):
    model, events = example(name)
    events = events.select(events.subjects[:30])
    with torch.no_grad():
        model.cholesky *= 4
        for part in model.terminals:
            part.fades = fades
            for link in part.links:
                link.coefficients.fill_(2 / link.spread)
    objective = Objective.of(model, events, {})
    theta = model.theta()
    step = torch.randn(theta.shape, generator=torch.Generator().manual_seed(0)).double() * theta
    centre = objective.likelihood(theta)
    up, down = (objective.likelihood(theta + size * step, centre).value for size in (1e-6, -1e-6))
    assert (up - down) / 2e-6 == pytest.approx(float(centre.gradient[: theta.numel()] @ step.flatten()), abs=1e-5)


@pytest.mark.parametrize("name", ["two responses", "everything"])
def test_the_exact_hessian_is_the_derivative_of_the_gradient(name, monkeypatch):
    monkeypatch.setattr(Terminal, "densities", lambda _: [Exponential()])  # it is that of Laplace's method alone
    model, events = example(name)
    objective = replace(Objective.of(model, events, {}), weights=torch.linspace(0.5, 1.5, len(events)).double())
    theta, directions = model.theta(), directions_at(model, model.values())
    step = torch.randn(1, directions.count, generator=torch.Generator().manual_seed(0)).double()
    up, down = (objective.likelihood(theta + size * directions.changes(step)[0]).gradient for size in (1e-6, -1e-6))
    found = step @ objective.summed(exact_information, theta, objective.likelihood(theta), directions)
    expected = directions.pulled((down - up)[None] / 2e-6)[:, : directions.count]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-5)


def test_louiss_identity_is_exact_for_gaussian_responses():
    events = replace(study(), terminal=None, scheduled=study().visits, labels=replace(study().labels, scheduled="all"))
    model = unfitted(events, (0, {"y": 2, "z": 1}))
    objective = replace(Objective.of(model, events, {}), weights=torch.linspace(0.5, 1.5, len(events)).double())
    arguments = model.theta(), objective.likelihood(model.theta()), directions_at(model, model.values())
    torch.testing.assert_close(*(objective.summed(own, *arguments) for own in (information, exact_information)))
