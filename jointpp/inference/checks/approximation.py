"""How far Laplace's method is from the integral that it stands for."""

import numpy as np
import scipy
import torch

from jointpp.data.events import Events
from jointpp.engine.sampling import sampled_log_prob
from jointpp.inference.checks.departure import Departure
from jointpp.model.joint import JointModel

_ERROR = 0.05  # a subject, in the log density. Beyond this, standard deviations can be off by a tenth.
_FEWEST, _MOST, _EVENTS = 40, 300, 2000  # subjects, and their events, where any observations are skewed
_DRAWS = {False: 256, True: 1024}


def approximation(model: JointModel, events: Events, skewed: bool, rng: np.random.Generator) -> Departure | None:
    """The statistic is the mean absolute error of some subjects' log densities, against importance sampling."""
    if not model.score_names:
        return None
    subjects = int(np.clip(skewed * _EVENTS * len(events) // len(events.owner), _FEWEST, _MOST))
    if subjects < len(events):
        events = events.select(rng.choice(events.subjects, subjects, replace=False))
    theta, differences = model.theta(), []
    for batch in model.batches(events):
        laplace = model.laplace(batch, theta)
        posterior, _ = laplace.solve()
        differences.append(sampled_log_prob(laplace, posterior, _DRAWS[skewed]) - posterior.log_prob)
    errors = torch.cat(differences).abs().cpu().numpy()
    advice = (
        f"{events.labels.subject_nouns.capitalize()} have too few observations for so much variation, so Laplace's "
        "method is inexact and the scores' standard deviations may be biased. Use fewer components, and "
        "see the bias with a parametric bootstrap."
    )
    p_value = scipy.stats.norm.sf(errors.mean(), _ERROR, max(scipy.stats.sem(errors), 1e-12))
    return Departure(errors.mean(), _ERROR, p_value, advice)
