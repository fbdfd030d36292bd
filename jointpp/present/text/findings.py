"""The few things that a fit has found, each as one plain sentence with an interval."""

from collections.abc import Iterator
from itertools import zip_longest

from jointpp.inference.doubts import Result
from jointpp.present.text.covariates import by_covariate, moved_by, nothing_clear
from jointpp.present.text.relations import relations
from jointpp.present.text.units import Finding, doubt
from jointpp.questions.results import Results
from jointpp.questions.warning import quietly

_MOST = 3


@quietly()
def findings(fit: Results) -> list[str]:
    """Return the main findings on the covariates, and then the largest others.

    The first covariate's effect on the main outcome leads even if it is not clear, as it is most often what a study is
    about. Each covariate has its say before any has a second.
    """
    others, covariates = relations(fit), by_covariate(fit)
    lists = list(covariates.values())
    lists[1:] = sorted(lists[1:], reverse=True)
    if any(lists) and (moved := moved_by(fit, name := next(iter(covariates)))):
        is_told = any(finding.about == (name, moved[0].name) for finding in lists[0])
        lists[0] = lists[0] if is_told else [nothing_clear(fit, [name], moved[0]), *lists[0]]
    first = [finding for in_turn in zip_longest(*lists) for finding in in_turn if finding]
    if covariates and not first:
        first = [nothing_clear(fit, list(covariates))]
    survey = list(mean_of_one_survey(fit))
    return marked(fit, [*first[: _MOST - bool(others) - bool(survey)], *others][: _MOST - bool(survey)] + survey[:1])


def marked(fit: Results, found: list[Finding]) -> list[str]:
    """Return the sentences, with a mark on each that a failed check puts in doubt."""
    return [finding.sentence + doubt(fit, finding.rests_on, *finding.also) for finding in found]


def mean_of_one_survey(fit: Results) -> Iterator[Finding]:
    """Yield the mean of each response of a single survey, if it is corrected for where that survey went."""
    model = fit.model
    if fit.converged and fit.counts["subjects"] == 1 and model.intensity is not None and model.intensity.links:
        for part in model.responses:
            row, mean = fit.means(of=part.name).iloc[0], part.wording(fit.labels).outcome
            middle, lower, upper = (f"{value:.3g}" for value in (row.estimate, row.lower, row.upper))
            lead = f"Corrected for how the {fit.labels.nouns} were chosen, the mean of {mean} over the whole domain"
            unseen = "" if part.flares else " That allows for the smooth field, but not for anything more local."
            yield Finding(0.0, f"{lead} is {middle} (95% interval {lower} to {upper}).{unseen}", Result.MEANS)
