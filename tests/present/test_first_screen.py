"""What a report tells a clinician: the answer, who was studied, the data under the fit, the warnings, the methods."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import without_pixels
from matplotlib.figure import Figure
from scipy import stats

import jointpp as jp
from jointpp.present.report import observed
from jointpp.present.report.answer import Answer
from jointpp.present.report.course import Course
from jointpp.present.report.opening import opening
from jointpp.present.report.question import Asked
from jointpp.present.report.statement import Statement

WEEKS = [0, 1, 2, 4, 8]


def trial_tables(size=160):
    """A drug that lowers a score by 2 a week. High scores and bad luck end follow-up, and the old do worse."""
    rng = np.random.default_rng(0)
    treated, age, level = np.arange(size) % 2, rng.normal(50, 10, size), rng.normal(0, 6, size)
    poor, other = rng.exponential(25 * np.exp(-level / 10 - (age - 50) / 20)), rng.exponential(30, size)
    end = np.minimum(np.minimum(poor, other), 8)
    why = np.where(end == 8, None, np.where(poor < other, "relapse", "moving"))
    arm = np.array(["control", "drug"])[treated]
    people = pd.DataFrame({"id": range(size), "arm": arm, "age": age, "end": end, "why": why})
    visits = pd.DataFrame(
        [(at, week) for at in range(size) for week in WEEKS if week <= end[at]], columns=["id", "week"]
    )
    visits["score"] = rng.normal(90 + level[visits.id] - 2 * treated[visits.id] * visits.week, 3)
    return visits, people.assign(weight=1 + np.arange(size) % 3, start=np.minimum(end / 2, np.arange(size) % 5 / 2))


def read(visits, people, **options):
    columns = {"subject": "id", "point": "week", "response": "score", "covariates": ["arm", "age"], "end": "end"}
    words = {"subject": "patient", "event": "assessment"}
    options = {"terminal": "why", "scheduled": "all", "domain": (0, 8), "words": words} | options
    return jp.Events.from_frame(visits, subjects=people, **columns, **options)


@pytest.fixture(scope="module")
def trial():
    formula = {"response": "age + arm * factor(week)", "terminal": "1 + age"}
    return jp.fit(read(*trial_tables()), (0, "level"), formula=formula, starts=1)


@pytest.fixture(scope="module")
def logged():
    events = read(*trial_tables(), terminal=None, transform="log")
    return jp.fit(events, (0, "level"), formula="arm * week + offset(log(age))", starts=1)


def written(fit, folder, **question):
    with without_pixels():
        return fit.report(folder / "report.html", **question).read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def page(trial, tmp_path_factory):
    return written(trial, tmp_path_factory.mktemp("report"))


def text(page, pattern):
    return html.unescape(re.sub("<[^>]+>", "", re.search(pattern, page, re.DOTALL)[1]))


def numbers(sentence):
    return [float(number) for number in re.findall(r"\d+\.\d+", sentence.partition("p ")[0])]


def answer(fit, by=None, points=None, of=None, since=None, survivors=False, original=False, ratio=None):
    return Answer(fit, Asked.of_fit(fit, by, points, of, since, survivors=survivors, original=original, ratio=ratio))


def test_the_first_screen_has_the_first_covariate_at_the_last_visit(trial, page):
    sentence, row = text(page, '"answer">(.*?)</p>'), trial.contrasts("arm", [8]).iloc[0]
    assert text(page, "<h1>(.*?)</h1>") == "The effect of arm on score at week 8"
    assert re.fullmatch(r"At week 8, the mean score is \S+ lower with arm = drug than with control \(.*\)\.", sentence)
    assert numbers(sentence) == pytest.approx([-row.estimate, -row.upper, -row.lower], abs=0.051)
    assert row.lower < -16 < row.upper and "score is lower" in trial.findings()[0]
    assert "as if none had been lost to moving or relapse" in text(page, "<header>(.*)</header>")


def test_the_remarks_say_what_the_one_number_leaves_out(trial, page):
    remarks = text(page, '"remarks">(.*?)</p>')
    assert "adjusted for age." in remarks and "The effect of arm on score changes with week (p < 0.0001)" in remarks
    assert "arm on score" not in text(page, "Other findings(.*?)<h2>") and "rests on the model" not in remarks
    ratio = np.exp(10 * trial.total_effects.estimate["terminal[relapse]", "age"])
    of_risk = Statement(answer(trial, "age", 8, "terminal[relapse]")).remarks()
    assert f"hazard of relapse is higher by {ratio - 1:.0%}" in of_risk and "goes through score." in of_risk


def test_a_group_that_has_all_but_gone_is_named_and_one_patient_makes_no_dot():
    visits, people = trial_tables(80)
    people["end"] = np.where((people.arm == "drug") & (people.id > 3), 4, 8)
    visits = visits[visits.week <= people.end[visits.id].to_numpy()]
    last = visits[visits.week == 8]
    fit = jp.fit(read(pd.concat([visits, *[last] * 4]), people, terminal=None), (0, "level"), formula="arm + week")
    found = answer(fit, points=8)
    assert "lasts that long for 2 of the 40 patients with arm = drug." in Statement(found).remarks()
    dots = next(line for line in Course(found).draw(Figure().subplots()).axes[0].lines if line.get_marker() == "s")
    assert dots.get_xdata() == pytest.approx([0, 1, 2, 4])


def test_a_series_of_surveys_opens_with_its_last_total_against_its_first(tmp_path):
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"year": np.repeat([2003, 2001, 2002], 60), "x": rng.random(180), "y": rng.random(180)})
    tows["fish"] = rng.poisson(tows.year.map({2001: 40, 2002: 20, 2003: 10}))
    columns = {"subject": "year", "point": ["x", "y"], "response": "fish", "scheduled": "all", "domain": (0, 0, 1, 1)}
    fit = jp.fit(jp.Events.from_frame(tows, **columns), (0, "level"), formula="1", family=jp.Poisson(), starts=1)
    page, means = written(fit, tmp_path), tows.groupby("year").fish.mean()
    totals = re.findall(r"(\S+) in year (\d+)", text(page, '"answer">(.*?)</p>'))
    assert [year for _, year in totals] == ["2003", "2001"]
    assert [float(total) for total, _ in totals] == pytest.approx(means[[2003, 2001]].tolist(), abs=0.2)
    assert float(text(page, r"year 2002</th><td>(\S+)")) == pytest.approx(means[2002], abs=0.2)
    assert "each year's total" in text(page, 'id="methods">(.*?)</p>')
    assert "In doubt: every interval and p-value." in text(page, 'id="warning-1">(.*?)</li>')


def test_a_rate_with_memory_has_its_ratio_and_a_picture_of_each_groups_own_rates():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(60), "arm": ["control", "drug"] * 30, "age": rng.normal(size=60), "end": 8})
    owners = people.id.repeat(rng.poisson([6, 2] * 30))
    visits = pd.DataFrame({"id": owners, "week": rng.uniform(0, 8, len(owners))})
    columns = {"subject": "id", "point": "week", "response": None, "covariates": ["arm", "age"], "end": "end"}
    events = jp.Events.from_frame(visits, subjects=people, **columns, domain=(0, 8))
    fit = jp.fit(events, (0, 0), formula="1 + arm + age", memory="gap", starts=1)
    first = opening(fit, Asked.of_fit(fit, None, None, None, None, original=False), False)
    ratio = np.exp(fit.effects.loc["intensity", "arm[drug]"][["estimate", "lower", "upper"]])
    assert numbers(first.sentence) == pytest.approx(ratio.tolist(), abs=0.006) and "alike in age," in first.remarks
    rates = {line.get_label(): line.get_ydata().mean() for line in first.panel.draw(Figure().subplots()).axes[0].lines}
    assert rates == pytest.approx(
        {"arm = control": (owners % 2 == 0).sum() / 240, "arm = drug": (owners % 2).sum() / 240}
    )


def test_centres_that_are_numbered_each_get_their_own_mean(tmp_path):
    visits, people = trial_tables(60)
    people["site"] = 101 + people.id % 5
    visits["score"] += 20 * (visits.id % 5)
    columns = {"subject": "id", "point": "week", "response": "score", "scheduled": "all", "domain": (0, 8)}
    events = jp.Events.from_frame(visits, subjects=people, **columns, covariates=["site"])
    fit = jp.fit(events, (0, "level"), formula="1 + (1 | site)", starts=1)
    own = visits.groupby("id").score.mean().groupby(people.site).mean()
    assert fit.means([4], by="site").estimate.droplevel("point").to_dict() == pytest.approx(own.to_dict(), abs=1)
    page = written(fit, tmp_path, by="site")
    assert re.search("5 groups from .* with site = 101 to .* with site = 105", text(page, '"answer">(.*?)</p>'))
    assert '"row">103</th><td>12</td>' in page


def test_a_risk_says_when_it_starts_if_that_is_not_at_zero():
    visits, people = trial_tables(80)
    events = read(visits.assign(week=visits.week + 50), people.assign(end=people.end + 50), domain=(50, 58))
    fit = jp.fit(events, (0, 0), formula="1 + arm", link=[], starts=1)
    found = answer(fit, points=[50, 54], of="terminal")
    assert found.means[:, 0, 0] == pytest.approx([0, 0]) and "counted from week 50." in Statement(found).remarks()


def test_a_risk_is_one_less_the_chance_of_escaping_it(trial):
    found = answer(trial, {"age": [40, 60]}, 6, "terminal[relapse]")
    row = 100 * trial.contrasts({"age": [40, 60]}, [6], "terminal[relapse]").iloc[0]
    assert re.match(
        r"By week 6, the risk of relapse is \S+ percentage points higher with age = 60", Statement(found).sentence()
    )
    assert found.contrasts[0, 0, :3] == pytest.approx([-row.estimate, -row.upper, -row.lower])


def test_a_transformed_response_is_told_in_the_datas_units_and_an_offset_is_no_effect(logged, tmp_path):
    ratio = np.exp(logged.contrasts("arm", [4]).iloc[0])
    found = answer(logged, points=4)
    assert "geometric mean score" in Statement(found).sentence()
    assert numbers(Statement(found).sentence()) == pytest.approx([ratio.estimate, ratio.lower, ratio.upper], abs=0.001)
    assert found.means[:, 0, 0] == pytest.approx([90, 82], rel=0.05)
    difference = logged.contrasts("arm", [4], original=True).estimate.item()
    assert answer(logged, points=4, original=True).contrasts[0, 0, 0] == pytest.approx(difference)
    assert "age" not in text(written(logged, tmp_path), "<h1>(.*?)</h1>") + " ".join(logged.findings())


def test_the_findings_lead_with_the_response_even_if_the_first_covariate_does_nothing_to_it():
    visits, people = trial_tables()
    events = read(visits, people)
    events = replace(events, covariates=events.covariates[["age", "arm"]])
    fit = jp.fit(events, (0, "level"), formula={"response": "arm * week + age", "terminal": "1 + age"}, starts=1)
    assert fit.findings()[0] == "There is no clear effect of age on score."


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": {"arm": ["drug", "drug"]}}, "each value once"),
        ({"points": 3}, "has a mean only at"),
        ({"points": []}, "at least one"),
        ({"of": "intensity"}, "of must be one of"),
        ({"by": {"arm": ["drug"]}, "since": 0}, "two or more"),
        ({"of": "terminal", "survivors": True}, "does not apply"),
    ],
)
def test_a_bad_question_is_refused_and_writes_nothing(trial, tmp_path, question, message):
    with pytest.raises(jp.InputError, match=message):
        written(trial, tmp_path, **question)
    assert not list(tmp_path.iterdir())


def test_the_counts_are_those_of_the_tables(page):
    visits, people = trial_tables()
    drug = people[people.arm == "drug"]
    table = re.search("Who was studied.*?</table>", page, re.DOTALL)[0]
    rows = {name: re.findall("<td>(.*?)</td>", cells) for name, cells in re.findall('"row">(.*?)</th>(.*)', table)}
    assert rows["Patients"] == ["80", "80", "160"] and rows["Assessments"][1] == str(visits.id.isin(drug.id).sum())
    assert rows["Ended by relapse"][1].startswith(f"{(drug.why == 'relapse').sum()} (")


def test_the_picture_has_the_observed_means_and_the_numbers_measured(trial):
    visits, people = trial_tables()
    by_week = visits[visits.id.isin(people.id[people.arm == "drug"])].groupby("week").score
    ax = Course(answer(trial)).draw(Figure().subplots()).axes[0]
    dots = next(line for line in ax.lines if line.get_marker() == "s")
    np.testing.assert_allclose(dots.get_xydata(), by_week.mean().reset_index())
    assert "|".join([*map(str, by_week.size()), "drug"]) in "|".join(label.get_text() for label in ax.texts)


def test_the_dotted_risk_is_of_the_groups_own_patients_and_follows_their_data(trial):
    course = Course(answer(trial, {"age": [49, 51]}, 8, "terminal"))
    lines = course.draw(Figure().subplots()).axes[0].lines
    fitted, dotted, steps = (
        [line.get_ydata()[-1] for line in lines if is_kind(line)]
        for is_kind in (
            lambda line: line.get_label().startswith("age"),
            lambda line: line.get_linestyle() == ":",
            lambda line: line.get_drawstyle() == "steps-post",
        )
    )
    assert dotted == pytest.approx(steps, abs=7) and dotted[0] - dotted[1] > 3 * (fitted[0] - fitted[1]) > 0


def test_the_incidence_is_kaplan_meier_and_counts_causes_weights_and_late_entry():
    visits, people = trial_tables()
    everyone, ended = np.ones(len(people), dtype=bool), people.why.notna()
    times, risks = observed.incidence(read(visits, people), ["relapse", "moving"], everyone)
    plain = stats.ecdf(stats.CensoredData.right_censored(people.end, ~ended))
    np.testing.assert_allclose(risks, plain.cdf.evaluate(times), atol=1e-12)

    events = read(
        visits[visits.week >= people.start[visits.id].to_numpy()], people, start="start", sampling_weights="weight"
    )
    alive, risk = 1.0, 0.0
    for row in people[ended].sort_values("end").itertuples():
        hazard = row.weight / people.weight[(people.start < row.end) & (row.end <= people.end)].sum()
        alive, risk = alive * (1 - hazard), risk + alive * hazard * (row.why == "relapse")
    assert observed.incidence(events, ["relapse"], everyone)[1][-1] == pytest.approx(risk)


def test_the_trajectories_are_of_patients_who_were_measured():
    visits, people = trial_tables()
    measured = visits[visits.id % 40 == 1]
    ax = jp.plot.trajectories(read(measured, people), ax=Figure().subplots()).axes[0]
    assert np.concatenate([line.get_ydata() for line in ax.lines]) == pytest.approx(measured.score.to_numpy())


def test_no_stripes_lie_between_planned_visits(logged):
    assert not logged.model.response.seen(np.array([6.0]))[0]
    ax = jp.plot.response(logged, ax=Figure().subplots()).axes[0]
    assert np.isfinite(ax.lines[0].get_ydata()).all() and len(ax.collections) == 1


def test_the_page_speaks_the_studys_words_and_of_no_intensity(page):
    words = text(page, "<body>(.*)<pre>")
    assert not re.findall(r"(?i)\b(?:subjects?|visits?|intensity)\b", words)


def test_warnings_on_the_answer_come_first_and_mark_what_they_touch(trial, tmp_path):
    solution = trial.solution.with_record(trial.solution.record)
    passed = {name: verdict._replace(passed=True, spoils=()) for name, verdict in solution.verdicts.items()}
    failed = {"scores": ("variances",), "observed": ("survival",)}
    solution.verdicts = passed | {
        name: passed[name]._replace(passed=False, spoils=kinds) for name, kinds in failed.items()
    }
    of_score, of_risk = (written(jp.Fit(solution), tmp_path, of=of) for of in ("response", "terminal[relapse]"))
    assert "none of those bears on this answer" in of_score and "In doubt" not in text(
        of_score, "<header>(.*)</header>"
    )
    assert "In doubt: warning 2" in text(of_score, r"<h3>The effect of arm on relapse(.*?)</figure>")
    assert text(of_score, "Standard deviations of the scores(.*?)</p>") == " In doubt: warning 1"
    assert "This answer is in doubt: the fit departs" in of_risk and "[In doubt" not in of_risk
    assert "In doubt: survival." in text(of_risk, 'id="warning-1">(.*?)</li>')
    assert "In doubt: warning 1" in text(of_risk, "<figcaption>(.*?)</figcaption>")


def test_a_fit_that_did_not_converge_gives_no_answer(logged, tmp_path):
    page = written(jp.Fit(logged.solution.with_record(replace(logged.solution.record, converged=False))), tmp_path)
    assert "did not converge" in text(page, "<h1>(.*?)</h1>") and "interval" not in text(page, "<header>(.*)</header>")


def test_a_shared_file_gives_the_same_answer_and_says_how_to_get_the_data(logged, tmp_path):
    loaded = jp.load(logged.save(tmp_path / "fit", subjects=False))
    assert answer(loaded).contrasts == pytest.approx(answer(logged).contrasts, rel=0.01)
    assert "load(path, events=...)" in text(written(loaded, tmp_path), "Who was studied(.*?)<h2>")


def test_the_methods_describe_the_model(page):
    methods = text(page, 'id="methods">(.*?)</p>')
    for phrase in ("160 patients", "arm:factor(week)", "a random intercept for each patient", "sandwich", "Gervini"):
        assert phrase in methods
    assert "cause-specific hazard of relapse had an intercept and fixed effects (age)" in methods
    assert "B-splines" not in methods and "Poisson" not in methods


@pytest.mark.parametrize("name", ["trial", "logged", "fit"])
def test_the_printed_call_gives_the_same_fit_and_answer(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    *fitting, question = text(written(fit, tmp_path), "<pre>(.*?)</pre>").splitlines()
    scope = {"events": fit.events}
    exec("\n".join(fitting), scope)
    assert scope["fit"] is not fit and scope["fit"].objective == pytest.approx(fit.objective, abs=1e-8)
    assert eval(question, scope).to_numpy() == pytest.approx(eval(question, {"fit": fit}).to_numpy(), rel=1e-4)
