"""The one rule that keeps an expected count or sum believable: it goes no higher than subjects have been seen to go.

The mean of an exponential is decided by its far tail, and by wherever a curve is extrapolated. The data speak of
neither. The ceiling at a point is the highest curve there of the fitted subjects and of the subject itself, each
measured from its typical curve. Outside its window, a subject counts with its average within it.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.special import log_ndtr

from jointpp.fitting.estimation.highest import PLACES, reaches
from jointpp.model.parts.part import Part
from jointpp.questions.forecasts.beliefs import Belief


def headroom(part: Part, belief: Belief, points: np.ndarray, windows: np.ndarray | None) -> Tensor | None:
    """Return how far the ceiling is above each subject's estimated curve, (subjects, 1, points), if there is one.

    The belief is about the part's columns. In time each subject has its own `points` and its window. In the plane the
    points are shared, and `windows` is None.
    """
    if part.highest is None:
        return None
    domain, departures = part.basis.domain, belief.centre - belief.typical[:, None]
    places = domain.grid(PLACES)
    *highest, beyond = np.broadcast_to(part.highest, len(places) + 1)
    if windows is None:
        nearest = scipy.spatial.KDTree(domain.project(places)).query(domain.project(points))[1]
        return (part.basis.tensor(highest)[nearest] - departures @ part.design.typical(points).T).clamp(min=0)
    estimated = departures @ part.design.typical(points.ravel()).unflatten(0, points.shape).mT
    is_seen = part.basis.tensor((windows[:, :1] <= points) & (points <= windows[:, 1:]))[:, None] > 0
    of_subject = estimated.where(is_seen, reaches(part, belief.typical, departures[:, 0], windows)[:, -1, None, None])
    of_fitted = np.interp(points, places, highest, right=beyond, period=domain.measure if part.basis.periodic else None)
    return torch.maximum(part.basis.tensor(of_fitted)[:, None], of_subject) - estimated


def restrained(belief: Belief, draws: Tensor, design: Tensor, room: Tensor | None) -> Tensor:
    """Return these draws' predictors, (subjects, draws, points), for a shared design matrix or one for each subject.

    An estimated curve is cut at the ceiling, which lies `room` above it. A draw whose exponential is then r > 1 times
    the ceiling's counts as 2 - 1 / r times. That mirrors the draws below, so the mean never passes the ceiling.
    """
    if room is None:
        return draws @ design.mT
    beyond = ((draws - belief.centre) @ design.mT).sub_(room.clamp(min=0))
    mirrored = beyond.clamp(min=0).neg_().exp_().neg_().add_(2).log_()
    return beyond.clamp_(max=0).add_(mirrored).add_(belief.centre @ design.mT + room)


def mean_exponential(belief: Belief, design: Tensor, room: Tensor) -> Tensor:
    """Return the exact mean of the exponential of the `restrained` predictors: (subjects, 1, points)."""
    rows = design.unsqueeze(-3)
    sd = ((rows @ belief.covariance()) * rows).sum(-1).clamp(min=1e-200).sqrt()
    beyond = (belief.mean - belief.centre) @ design.mT - room.clamp(min=0)
    below, mirrored = ((sign * beyond + sd**2 / 2 + log_ndtr(-sign * beyond / sd - sd)).exp() for sign in (1, -1))
    share = belief.weight[:, None] @ (below + 2 * log_ndtr(beyond / sd).exp() - mirrored)
    return (share.log() + belief.centre @ design.mT + room).exp()


def is_cut_down(room: Tensor | None, weights: np.ndarray) -> np.ndarray:
    """Return whether the ceiling more than halves each subject's estimated rate, on average over these nodes."""
    cuts = 0.0 if room is None else -room[:, 0].clamp(max=0).cpu().numpy()
    return (cuts * weights).sum(-1) > math.log(2) * weights.sum(-1)
