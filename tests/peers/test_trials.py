"""Whole answers on real trials, against what nlme, lme4, emmeans and survival say in answers.csv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PEERS = pd.read_csv(Path(__file__).with_name("answers.csv"))
WEEKS = [1, 2, 4, 6]
# For each study, its columns for the subject, the time, the response, the arm, the end of follow-up and death.
COLUMNS = {
    "depression": ("PATIENT", "week", "CHANGE", "THERAPY", None, None),
    "aids": ("patient", "obstime", "CD4", "drug", "Time", "death"),
    "prothro": ("id", "time", "pro", "treat", "Time", "death"),
    "pbcseq": ("id", "year", "log_bili", "trt", "end", "death"),
}


def peers(study, model, quantity):
    return PEERS.query("study == @study and model == @model and quantity == @quantity")


def read(folder, study, covariates=(), deaths=False, **options):
    table, (subject, point, response, arm, end, death) = pd.read_csv(folder / f"{study}.csv"), COLUMNS[study]
    if study == "pbcseq":
        table = table.eval("year = day / 365.25\nend = futime / 365.25\nlog_bili = log(bili)\ndeath = status > 0")
    columns = {"subject": subject, "point": point, "response": response, "covariates": [arm, *covariates]}
    columns |= {"end": end, "terminal": death} if deaths else {}
    return jp.Events.from_frame(table, **columns | {"scheduled": "all"} | options)


def in_the_peers_order(table, theirs):
    groups = [str(group).removesuffix(".0") for group in table.index.get_level_values(0)]
    rows = table.set_axis(pd.MultiIndex.from_arrays([groups, table.index.get_level_values(-1)]))
    return rows.loc[list(zip(theirs.group, theirs.point, strict=True))]


def agree(ours, theirs, estimates=0.1, errors=0.15):
    """Estimates agree within a share of the peer's error, and errors within a share of themselves."""
    np.testing.assert_allclose((ours.estimate.to_numpy() - theirs.estimate) / theirs.se, 0, atol=estimates)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=errors)


@pytest.mark.parametrize(
    "formula", ["factor(week) * (THERAPY + BASVAL)", "factor(week) + factor(week):THERAPY + factor(week):BASVAL"]
)
def test_a_mean_for_each_visit_gives_the_answers_of_gls(shared_data, formula):
    fit = jp.fit(read(shared_data, "depression", ["BASVAL"]), (0, 4), formula=formula, starts=1)
    assert fit.log_likelihood == pytest.approx(peers("depression", "unstructured", "log_likelihood").estimate.item())
    agree(fit.contrasts("THERAPY", WEEKS), peers("depression", "unstructured", "contrast"), 0.01, 0.05)
    means = peers("depression", "unstructured", "mean")
    # The arms' variances differ at first, which the sandwich allows for and gls does not.
    agree(in_the_peers_order(fit.means(WEEKS, "THERAPY", method="observed"), means), means, 0.01, 0.1)
    # The first visit has no dropout, so its variance is that of a regression's residuals.
    first = pd.read_csv(shared_data / "depression.csv").query("week == 1")
    design = np.column_stack([np.ones(len(first)), first.THERAPY == "DRUG", first.BASVAL])
    variance = np.linalg.lstsq(design, first.CHANGE)[1].item() / len(first)
    assert fit.covariance_surface(WEEKS).iloc[0, 0] == pytest.approx(variance, rel=0.01)
    summary = fit.summary()
    assert "Unstructured covariance" in summary and "noise_sd" not in summary and "fewer" not in summary


@pytest.mark.parametrize(
    ("study", "model", "formula", "covariates"),
    [
        ("depression", "lines", "week * THERAPY + BASVAL", ["BASVAL"]),
        ("aids", "lines", "obstime * drug", []),
        ("prothro", "lines", "time * treat", []),
        ("pbcseq", "lines", "year * trt", []),
        ("pbcseq", "lines_by_age", "year + trt * age", ["age"]),
    ],
)
def test_random_lines_give_the_answers_of_lme4(shared_data, study, model, formula, covariates):
    fit, arm = jp.fit(read(shared_data, study, covariates), (0, "line"), formula=formula, starts=1), COLUMNS[study][3]
    assert fit.log_likelihood == pytest.approx(peers(study, model, "log_likelihood").estimate.item(), abs=0.1)
    contrasts, means, tests = (peers(study, model, quantity) for quantity in ("contrast", "mean", "term_test"))
    points = contrasts.point.tolist()
    # lme4's errors are the model's own. Where slopes are far from Gaussian, the sandwich's are rightly larger.
    agree(fit.contrasts(arm, points, method="observed"), contrasts)
    agree(in_the_peers_order(fit.means(points, arm, method="observed"), means), means)
    ours = fit.term_tests(method="observed").loc["response"].loc[tests.group]
    np.testing.assert_allclose(ours.statistic**0.5, tests.statistic**0.5, rtol=0.1, atol=0.05)
    np.testing.assert_allclose(fit.contrasts(arm, points).se, contrasts.se, rtol=0.15)


def test_chances_averaged_over_patients_are_those_of_lme4(shared_data):
    events = read(shared_data, "pbcseq", response="hepato")
    fit = jp.fit(events, (0, "level"), formula="year * trt", family=jp.Bernoulli(), starts=1)
    contrasts, means = peers("pbcseq", "yes_no", "contrast"), peers("pbcseq", "yes_no", "mean")
    agree(fit.contrasts("trt", contrasts.point.tolist(), method="observed"), contrasts, 0.2)
    agree(in_the_peers_order(fit.means(contrasts.point.tolist(), "trt", method="observed"), means), means, 0.3)


def test_clustered_errors_are_bell_and_mccaffreys(shared_data):
    events = read(shared_data, "depression", ["BASVAL"], cluster="POOLINV")
    fit = jp.fit(events, (0, "line"), formula="week * THERAPY + BASVAL", starts=1)
    ours, theirs = fit.contrasts("THERAPY", WEEKS), peers("depression", "lines_clustered", "contrast")
    agree(ours, theirs, errors=0.05)
    np.testing.assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.05)
    assert "17 clusters of POOLINV" in fit.summary().facts["Errors"]


@pytest.mark.parametrize("study", ["aids", "prothro", "pbcseq"])
def test_survival_lies_within_kaplan_and_meiers_limits(shared_data, study):
    fit = jp.fit(read(shared_data, study, deaths=True), (0, "line"), starts=1)
    # In pbcseq a transplant counts as an ending, since Kaplan-Meier is biased if those patients are merely censored.
    theirs = peers(study, "kaplan_meier_any_cause" if study == "pbcseq" else "kaplan_meier", "survival")
    theirs = theirs.query("group == 'all'")
    ours = fit.means(theirs.point.tolist(), of="terminal")
    assert theirs.lower.le(ours.estimate.to_numpy()).all() and theirs.upper.ge(ours.estimate.to_numpy()).all()
    assert (ours.se.to_numpy() / theirs.se).between(0.7, 1).all()  # a smooth hazard borrows from nearby times
    if study == "aids":
        seen = peers(study, "observed", "mean").query("group == 'all'")
        survivors = fit.means(seen.point.tolist(), survivors=True).estimate.to_numpy()
        assert seen.lower.le(survivors).all() and seen.upper.ge(survivors).all()
