"""The summary: as sections of tables, as text, and as JSON."""

import html
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.errors import counted
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.checks.table import check_table
from jointpp.inference.doubts import Result, do_not_report
from jointpp.inference.independence import has_few_subjects
from jointpp.inference.quantities import effect_quantity, pair_names, score_pairs, sd_quantity
from jointpp.inference.term_tests import table_of_tests
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect
from jointpp.present.text.facts import facts_of
from jointpp.present.text.findings import findings
from jointpp.present.text.relations import held_fixed
from jointpp.present.text.units import Units, doubt, p_phrase, p_value_text
from jointpp.questions.results import Results
from jointpp.questions.warning import quietly


class Table(NamedTuple):
    """Formatted estimates, with the kinds of result that they are."""

    rows: pd.DataFrame
    rests_on: tuple[Result, ...] = ()


class Summary(str):
    """Text that shows as itself at a prompt, with the pieces it was made from."""

    facts: dict[str, str]  # the data and the settings, a line each
    test: str | None  # the independence test, in a sentence
    tables: dict[str, pd.DataFrame]  # the estimates with 95% intervals, formatted
    estimates: dict[str, Table]  # the same, under titles without marks of doubt
    failed: dict[str, str]  # the advice of each failed check
    failures: dict[str, str]  # the same as messages, each under its lead
    passed: list[str]
    cautions: list[str]  # the other warnings

    @classmethod
    @quietly()
    def of(cls, fit: Results) -> "Summary":
        """Return the summary of a fit."""
        checks, doubts = check_table(fit.solution.verdicts), fit.solution.doubts()
        cautions = [str(doubt) for doubt in doubts if not doubt.checks]
        facts, test, estimates = facts_of(fit), _test_line(fit), _tables(fit)
        tables = {title + doubt(fit, *kinds): rows for title, (rows, kinds) in estimates.items()}
        failed, passed = checks.advice[~checks.passed].to_dict(), checks.index[checks.passed].tolist()
        lines = facts | ({"Checks": f"passed: {', '.join(passed)}"} if passed else {})
        failures = {one.problem: f"{do_not_report(one.results)} {one.advice}" for one in doubts if one.checks}
        blocks = [_wrapped("FAILED     ", f"{lead} {text}") for lead, text in failures.items()]
        if checks.remedy.notna().any() and not fit.solution.record.steps:
            failures["What to do."] = "mended() applies these remedies in turn. The command has mend=true."
            blocks.append(_wrapped(" " * 11, f"What to do. {failures['What to do.']}"))
        blocks.append(
            "\n".join(
                f"{name:<11}{line}" if name == "Call" else _wrapped(f"{name:<11}", line) for name, line in lines.items()
            )
        )
        blocks += [_wrapped("", test)] if test else []
        for title, rows in tables.items():
            blocks.append(title + "\n" + textwrap.indent(rows.map(" {}".format).to_string(), "  "))
        summary = cls("\n\n".join(blocks + [_wrapped("Warning: ", caution) for caution in cautions]))
        summary.facts, summary.test, summary.tables = facts, test, tables
        summary.failures, summary.estimates = failures, estimates
        summary.failed, summary.passed, summary.cautions = failed, passed, cautions
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def paragraph(lead: str, text: str) -> str:
            return f"<p><strong>{html.escape(lead)}</strong> {html.escape(text)}</p>"

        facts = self.facts | ({"Checks": f"passed: {', '.join(self.passed)}"} if self.passed else {})
        rows = (
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(facts[name])}</td></tr>' for name in facts
        )
        blocks = [paragraph(lead, text) for lead, text in self.failures.items()]
        blocks += [f"<table>{''.join(rows)}</table>", paragraph("", self.test or "")]
        blocks += [paragraph(title, "") + table.to_html(border=0) for title, table in self.tables.items()]
        return "\n".join(blocks + [paragraph("Warning.", caution) for caution in self.cautions])


@quietly()
def document(fit: Results) -> dict[str, Any]:
    """Return what `summary.json` holds."""
    noise, summary = fit.noise_sd, Summary.of(fit)
    return {
        "failed_checks": summary.failed,
        "converged": fit.converged,
        "findings": findings(fit),
        "objective": fit.objective,
        "log_likelihood": fit.log_likelihood,
        **fit.counts,
        "components": fit.components,
        "smoothing": fit.smoothing,
        "cross_covariance": fit.cross_covariance.to_numpy().tolist(),
        "cross_correlation": fit.cross_correlation.to_numpy().tolist(),
        "standard_errors": fit.standard_errors().to_numpy().tolist(),
        "score_sd": fit.score_sd.to_dict(),
        "score_size": fit.score_size.to_dict(),
        "score_correlation": fit.score_correlation.to_dict(),
        "variance_share": fit.variance_share.to_dict(),
        "noise_sd": noise.to_dict() if isinstance(noise, pd.Series) else None if math.isnan(noise) else noise,
        "negligible_scores": fit.negligible,
        "effects": fit.effects.reset_index().to_dict("records"),
        "total_effects": fit.total_effects.reset_index().to_dict("records") if fit.solution.cohort else None,
        "aic": fit.aic,
        "constancy_tests": fit.constancy_tests().to_dict("index"),
        "independence_test": fit.solution.test and fit.solution.test._asdict(),
        "checks": written_checks(fit).to_dict("index"),
        "steps": [step.row() for step in fit.solution.record.steps],
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def written_checks(fit: Results) -> pd.DataFrame:
    """Return the table of checks with each remedy as Python code."""
    checks = check_table(fit.solution.verdicts)
    return checks.assign(remedy=[remedy and arguments_as_code(remedy) for remedy in checks.remedy])


def meaningful_pairs(fit: Results, quantity: str) -> pd.Series:
    """Return, for each row of the intervals of these correlations, whether both its scores have a variance."""
    names, negligible, pairs = fit.model.score_names, fit.negligible, score_pairs(fit.model)[quantity]
    meaningful = [names[first] not in negligible and names[second] not in negligible for first, second in pairs]
    return pd.Series(meaningful, pair_names(fit.model, pairs), bool)


def effects_title(fit: Results, part: Part) -> str:
    """Return the title of a part's table of effects."""
    words = part.wording(fit.labels)
    return f"Hazard ratios for {words.outcome}" if part.ends_follow_up else f"Effects on {words.predictor}"


def compared_table(fit: Results, part: Part) -> pd.DataFrame:
    """One response's rows of `compare_effects`, formatted."""
    rows, columns = fit.compare_effects(), {}
    rows = rows[rows.index.get_level_values("side") == part.name].droplevel("side").dropna(subset="joint")
    for name in ("pooled", "mixed", "joint") if len(rows) else ():
        numbers = {"estimate": rows[name], "se": (rows.joint_upper - rows.joint) / 2}
        numbers |= {"lower": rows[f"{name}_lower"], "upper": rows[f"{name}_upper"], "p_value": np.nan}
        cells = _formatted(pd.DataFrame(numbers))
        columns[name] = cells.estimate + " " + cells["95% interval"]
    return pd.DataFrame(columns)


def _tables(fit: Results) -> dict[str, Table]:
    model, shown = fit.model, {}
    groups = {quantity: rows.droplevel(0) for quantity, rows in fit.intervals().groupby(level=0)}

    def correlations(quantity: str, *beside: pd.DataFrame) -> pd.DataFrame:
        table = _formatted(groups[quantity], ".2f").drop(columns="se").rename(columns={"estimate": "correlation"})
        table = pd.concat([table, *beside], axis=1)
        table.loc[~meaningful_pairs(fit, quantity)] = "-"
        return table

    if "cross_covariance" in groups and not model.independent:
        covariances = _formatted(groups["cross_covariance"]).rename(columns={"estimate": "covariance"})
        title = f"How the {fit.labels.nouns} (u) and the responses (v) are related"
        title += f", {held}" if (held := held_fixed(fit)) else ""
        shown[title] = Table(correlations("cross_correlation", covariances), (Result.ASSOCIATION,))
    if "response_correlation" in groups:
        title = "How the responses are related to each other"
        shown[title] = Table(correlations("response_correlation"), (Result.BETWEEN_RESPONSES,))
    if "line_correlation" in groups:
        shown["Correlation of the random intercept and slope"] = Table(
            correlations("line_correlation"), (Result.VARIANCES,)
        )
    shown |= {title: Table(rows, (Result.VARIANCES,)) for title, rows in _variation(fit, groups).items()}
    for part in model.parts:
        table = _effects(fit, part, groups.get(effect_quantity(part), fit.intervals()[:0].droplevel(0)))
        if part.ends_follow_up:
            table = _hazard_ratios(part, table)
        else:
            constant = [] if part.mean.smooth else [groups["intercept"].loc[[part.name]].set_axis(["(intercept)"])]
            table = _formatted(pd.concat([*constant, table]), tested=True)
        if len(table := _with_separated(fit, part, table)):
            shown[effects_title(fit, part)] = Table(table, (Result.effects_on(part),))
    if kinds := tuple(Result.effects_on(part) for part in model.parts if part.effect_curves):
        shown["Tests that an effect curve is constant"] = Table(_tests(fit.constancy_tests()), kinds)
    whole = {key: test for key, test in fit.solution.term_tests().items() if test.df > 1 and key[1].role != "curve"}
    if len(tests := table_of_tests(whole)):
        table = _tests(tests.set_axis([f"{side}: {term}" for side, term in tests.index]))
        shown["Tests of whole terms"] = Table(table, tuple(Result.effects_on(model.part(side)) for side, _ in whole))
    unidentified = [model.part(name).names.of("noise_sd") for name in fit.solution.record.saturated]
    if "parameter" in groups and len(others := groups["parameter"].drop(unidentified)):
        shown["Other parameters"] = Table(_formatted(others), (Result.LIMITS,))
    if fit.solution.subjects is not None and (weights := fit.weights()).min() < 0.5:
        lowest = weights.nsmallest(5).loc[lambda weight: weight < 0.5]
        title = f"Most outlying {fit.labels.subject_nouns} (1 is a typical weight)"
        shown[title] = Table(lowest.map("{:.2g}".format).to_frame())
    if steps := fit.solution.record.steps:
        columns = {"at first": steps[0].before} | {f"step {at + 1}": step.after for at, step in enumerate(steps)}
        table = pd.DataFrame(columns).map(lambda value: "-" if math.isnan(value) else f"{value:.3g}")
        shown["How mending moved the main estimates"] = Table(table)
    return {title: Table(rows.rename_axis(index=None), kinds) for title, (rows, kinds) in shown.items()}


def _variation(fit: Results, groups: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the tables of how much subjects differ, and how much centres and other groups do."""
    model, saturated, shown = fit.model, fit.solution.record.saturated, {}
    sizes = fit.score_size
    words = {
        name: Units.of(part, fit.labels).spread(sizes[name])
        for part in model.parts
        for name in part.score_names
        if part.name not in saturated
    }
    if words:
        shares = fit.variance_share.map("{:.0%}".format).mask(fit.variance_share.index.isin(fit.collapsed), "-")
        table = _formatted(groups["score_sd"].loc[list(words)]).assign(share=shares, size=list(words.values()))
        shown["Standard deviations of the scores"] = table
    for name, times in saturated.items():
        visits, table = [fit.labels.moment(time) for time in times], fit.covariance_surface(times, name)
        title = (
            f"Unstructured covariance of {model.part(name).wording(fit.labels).predictor} between {fit.labels.nouns}"
        )
        shown[title] = pd.DataFrame(table.to_numpy(), visits, visits).map("{:.4g}".format)
    of_groups = {
        f"{part.name}: {term.grouping} ({len(term.levels):,} levels)": groups[sd_quantity(part)].loc[term.grouping]
        for part in model.parts
        for term in part.random_intercepts
    }
    if of_groups:
        shown["Standard deviations of the random intercepts"] = _formatted(pd.DataFrame(of_groups).T)
    return shown


def _with_separated(fit: Results, part: Part, table: pd.DataFrame) -> pd.DataFrame:
    """Give each effect that is too strong for a finite estimate its one-sided limit and its p-value."""
    for effect in (one for one in fit.solution.separation.effects if one.part == part.name):
        limit = math.exp(min(effect.limit, 700)) if part.ends_follow_up else effect.limit
        name, bound = effect.effect.name(part.effects), f"{'above' if effect.sign > 0 else 'below'} {limit:.3g}"
        rows = table.index.isin([name, f"{name} (direct)"])
        table.loc[rows, ["95% interval", "p"]] = [f"{bound} (one-sided)", p_value_text(effect.p_value)]
    return table


def _tests(tests: pd.DataFrame) -> pd.DataFrame:
    columns = {"chi-squared": tests.statistic.map("{:.1f}".format), "df": tests.df}
    return pd.DataFrame(columns | {"p": tests.p_value.map(p_value_text)})


def _effects(fit: Results, part: Part, table: pd.DataFrame) -> pd.DataFrame:
    """Label a part's effects. Beside a link, each covariate's is only direct, and has its total effect below it."""
    direct, totals = dict(zip(part.effects, table.to_numpy(), strict=True)), {}
    if part.links and fit.solution.cohort:
        overall = fit.solution.overall_effects.loc[lambda rows: rows.index.get_level_values("side") == part.name]
        totals = dict(zip(overall.effect, overall[table.columns].to_numpy(), strict=True))
    trends = list(map(Effect.of, fit.labels.point))
    of_covariates = [effect for effect in direct if effect.role == "covariate" and effect not in trends]
    curved, rows = [curve.effect for curve in part.effect_curves.values()], {}
    for effect in dict.fromkeys([*of_covariates, *totals, *direct] if part.links else direct):
        name = effect.name(part.effects)
        if effect in direct:
            remark = " (direct)" if part.links and effect in of_covariates else " (average)" if effect in curved else ""
            rows[name + remark] = direct[effect]
        if effect in totals:
            rows[f"{name} (total)"] = totals[effect]
    return pd.DataFrame(rows.values(), list(rows), table.columns, float)


def _hazard_ratios(part: Part, effects: pd.DataFrame) -> pd.DataFrame:
    steps = pd.Series({link.name: link.step for link in part.links}, dtype=float).reindex(effects.index, fill_value=1.0)
    logs = effects[["estimate", "lower", "upper"]].mul(steps, axis=0)
    ratios = np.exp(logs.mask(logs > 700, np.inf))
    table = _formatted(effects.assign(**ratios, se=ratios.estimate * steps * effects.se), tested=True)
    table = table.drop(columns="se").rename(columns={"estimate": "hazard ratio"})
    return table.assign(per=steps.map("{:g}".format))[["per", *table]]


def _test_line(fit: Results) -> str | None:
    if (test := fit.solution.test) is None:
        return None
    shared = fit.model.gaussians > 1
    few = has_few_subjects(fit.counts["subjects"], test.df) and any(part.scores.width for part in fit.model.responses)
    statistic = (
        f"the largest of {counted(test.df, 'squared t statistic')} is {test.statistic:.1f}"
        if few
        else f"chi-squared {test.statistic:.1f} on {test.df} df"
    )
    return (
        f"Test of {'no correlation' if shared else 'independence'} between {fit.labels.nouns} and responses: "
        f"{statistic}, {p_phrase(test.p_value)}.{doubt(fit, Result.ASSOCIATION)}"
        + (" The two sides still share each subject's weight, so they are not independent." if shared else "")
        + ("" if test.converged else " Its fit under the null hypothesis did NOT converge.")
    )


def _wrapped(first: str, body: str) -> str:
    return textwrap.fill(body, 110, initial_indent=first, subsequent_indent=" " * len(first), break_long_words=False)


def _formatted(rows: pd.DataFrame, spec: str | None = None, tested: bool = False) -> pd.DataFrame:
    """Format estimates, giving each row the decimals that show two digits of its standard error."""
    cells = []
    for estimate, se, lower, upper, p in rows.itertuples(index=False):
        if math.isnan(estimate):
            cells.append(["not estimable", "-", "-", "-"])
            continue
        plain = 1e-6 < se < 1e7 and abs(estimate) < 1e12
        form = spec or (f".{max(0, 1 - math.floor(math.log10(se)))}f" if plain else ".3g")
        shown = [f"{estimate:z{form}}", f"{se:{form}}", f"[{lower:z{form}}, {upper:z{form}}]"]
        cells.append([*shown, p_value_text(p)])
    table = pd.DataFrame(cells, rows.index, ["estimate", "se", "95% interval", "p"])
    return table.drop(columns="p") if rows.p_value.isna().all() and not tested else table
