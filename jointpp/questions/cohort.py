"""The fitted subjects as a population to average over: each one's covariates, and the posterior of its scores.

The fitted law of the scores puts subjects where there are none if the real scores are skewed. Their own posteriors stay
near the data, and agree with the law when the model is right. A cohort holds no ids, and is saved with the fit.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.strata import means, strata

STEP = 1e-4  # along each row of the sandwich's root, after which the posteriors are found again
_WITHIN = 6  # directions in which pooled subjects' differences are kept
_ANONYMOUS = 10  # subjects at least in each row of a cohort that may be shared
_PLACES = 5  # at which subjects' curves are compared


class Members(NamedTuple):
    """Subjects, or strata of like ones, each with a Gaussian for its standardised scores.

    The last four fields have a leading axis: first the estimate, and then perhaps the same after each `STEP`.
    """

    counts: np.ndarray  # of the subjects in each row
    coded: np.ndarray  # (rows, columns): their covariates
    regressors: Tensor  # (rows, regressors), with zero for any random intercept
    shares: Tensor  # (steps, rows): of the population
    means: Tensor  # (steps, rows, scores)
    covariances: Tensor  # (steps, rows, scores, scores)
    within: Tensor  # (steps, directions, regressors + scores): a root of the covariance of subjects within their rows

    @property
    def centres(self) -> Tensor:
        """The regressors and the mean scores side by side: (steps, rows, regressors + scores)."""
        return torch.cat([self.regressors.expand(len(self.means), -1, -1), self.means], dim=-1)

    def at_estimate(self) -> "Members":
        """Return the members without their steps."""
        return Members(*self[:3], *(field[:1] for field in self[3:]))

    def under(self, latent: Latent) -> "Members":
        """Return the same covariates, with scores that follow the fitted law: a row for each Gaussian that it mixes."""
        precisions, chances = (values.detach() for values in latent.precisions_and_chances())
        rows, identity = np.arange(len(self.counts)).repeat(len(chances)), torch.eye(self.means.shape[-1]).to(chances)
        return Members(
            self.counts[rows],
            self.coded[rows],
            self.regressors[rows],
            torch.outer(self.shares[0], chances).view(1, -1),
            0 * self.means[:1, rows],
            (identity / precisions[:, None, None]).repeat(len(self.counts), 1, 1)[None],
            pad(self.within[:1, :, : self.regressors.shape[1]], (0, len(identity))),
        )

    def pooled(self, curves: Tensor, most: int, smallest: int = 1) -> tuple["Members", np.ndarray]:
        """Pool rows whose `curves` are alike into at most so many, each of at least so many subjects.

        Means and second moments are kept, so any linear answer stays exact. Also return where each row went.
        """
        centres, shares = self.centres, self.shares
        if len(self.counts) <= most and self.counts.min() >= smallest:
            stratum = np.argsort(np.lexsort(centres[0].T.cpu().numpy()))  # an order that says nothing of the ids
        else:
            seen = centres[0] @ curves
            axes, sizes, _ = torch.linalg.svd(seen - seen.mean(0), full_matrices=False)
            principal = (axes * sizes)[:, :_WITHIN].cpu().numpy()
            stratum = strata(principal, shares[0].cpu().numpy(), most, smallest, scaled=False, counts=self.counts)
        index, count = torch.as_tensor(stratum), stratum.max() + 1
        totals = shares.new_zeros(len(shares), count).index_add_(1, index, shares)

        def averaged(values: Tensor) -> Tensor:
            weighted = torch.einsum("sk,sk...->sk...", shares / totals[:, index], values)
            return values.new_zeros(len(values), count, *values.shape[2:]).index_add_(1, index, weighted)

        width, middles = self.regressors.shape[1], averaged(centres)
        departures = torch.cat([shares[..., None].sqrt() * (centres - middles[:, index]), self.within], dim=1)
        axes, sizes, _ = torch.linalg.svd(departures[0] @ curves, full_matrices=False)
        pooled = Members(
            np.bincount(stratum, self.counts).astype(int),
            means(self.coded, shares[0].cpu().numpy(), stratum),
            middles[0, :, :width],
            totals,
            middles[..., width:],
            averaged(self.covariances),
            axes[:, sizes > 1e-9][:, :_WITHIN].T @ departures,
        )
        return pooled, stratum


class Variation(NamedTuple):
    """How the make-up of a cohort would vary from one sample to another.

    Its features are the share of each row, the total departure of subjects from their rows in each regressor and score,
    and the share of each state of the varying covariates. A unit's direct influence on an answer is linear in those.
    """

    pairs: np.ndarray  # (2, entries): which entries of the features' covariance are not zero
    covariances: np.ndarray
    shared: Tensor | None  # (rows of the sandwich's root, features): see `Influence`

    @classmethod
    def of(cls, covariance: sparse.sparray, shared: Tensor | None) -> "Variation":
        """Return the variation with this sparse covariance of the features."""
        entries = sparse.coo_array(covariance)
        return cls(np.array(entries.coords, dtype=np.int32), entries.data, shared)

    def covariance(self, features: int) -> sparse.csr_array:
        """Return the covariance of this many features."""
        return sparse.csr_array((self.covariances, tuple(self.pairs)), (features, features))

    def variances(self, slopes: Tensor) -> Tensor:
        """Return the variances of some answers, given their slopes in the features: (features, answers)."""
        values = slopes.cpu().numpy()
        return slopes.new_tensor((values * (self.covariance(len(values)) @ values)).sum(0))


class Cohort(NamedTuple):
    """All that is needed of the fitted subjects to average over them, and to know the error of that average."""

    members: Members
    coarse: Members  # a few strata with their steps, from which the answers' changes are found
    variation: Variation | None
    states: np.ndarray  # strata of the varying covariates at the visits
    state_counts: np.ndarray
    binary: list[str]  # the numeric covariates, varying ones and maps included, that are only ever 0 or 1
    spreads: dict[str, float]  # the standard deviation of each numeric covariate
    unknown: dict[str, Tensor]  # for each response, directions among the regressors in which it has no data
    left_out: int = 0  # subjects who lie in such a direction

    def anonymous(self, model: JointModel) -> "Cohort":
        """Return a cohort whose rows each hold ten subjects or more, and whose states ten subjects' worth of visits."""
        curves, counts = curve_matrix(model), self.state_counts
        members, stratum = self.members.pooled(curves, len(self.members.counts), _ANONYMOUS)
        coarse, _ = self.coarse.pooled(curves, len(self.coarse.counts), _ANONYMOUS)
        visits = int(_ANONYMOUS * max(counts.sum() / members.counts.sum(), 1))
        state = strata(self.states, counts, len(counts), visits, counts=counts)
        variation = self.variation
        if variation is not None:
            matrix = pooling_matrix(self.members, members, stratum, state)
            shared = None if variation.shared is None else curves.new_tensor(variation.shared.cpu().numpy() @ matrix)
            variation = Variation.of(matrix.T @ variation.covariance(matrix.shape[0]) @ matrix, shared)
        states, counts = means(self.states, counts, state), np.bincount(state, counts)
        return self._replace(members=members, coarse=coarse, variation=variation, states=states, state_counts=counts)


def pooling_matrix(before: Members, after: Members, stratum: np.ndarray, state: np.ndarray) -> sparse.csr_array:
    """Return the matrix that takes the features of a `Variation` to those once its rows and states are pooled."""
    departures = (before.centres[0] - after.centres[0, stratum]).cpu().numpy()
    blocks = [
        [indicators(stratum), sparse.csr_array(departures * (np.abs(departures) > 1e-12)), None],
        [None, sparse.eye_array(departures.shape[1]), None],
        [None, None, indicators(state)],
    ]
    return sparse.block_array(blocks, format="csr")


def indicators(group: np.ndarray) -> sparse.csr_array:
    """Return the matrix with a one in each row, in the column of that row's group."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


@torch.no_grad()
def curve_matrix(model: JointModel) -> Tensor:
    """Return what each regressor, and apart from those each score, adds to the parts' curves at a few places.

    Subjects are pooled by their curves, which do not depend on how their covariates were coded.
    """
    grid, theta = model.grid(5 * _PLACES), model.theta()
    places = grid[np.linspace(0, len(grid) - 1, _PLACES).astype(int)]
    curves = [theta[:, model.columns(part)] @ part.design.typical(places).T / part.spread for part in model.parts]
    return torch.block_diag(*torch.cat(curves, dim=1).tensor_split([model.layout.regressors.width]))
