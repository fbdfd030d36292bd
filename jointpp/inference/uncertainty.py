"""The delta method: from the covariance of the parameters to the errors of what is reported."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.utils import parameters_to_vector

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.inference.estimates import UNLIMITED, Estimates
from jointpp.inference.freedom import Freedom
from jointpp.inference.quantities import collapsed
from jointpp.model.joint import FACTOR, OTHERS, JointModel
from jointpp.model.terms.parameters import Values, flatten, unflatten


def measured_subjects(events: Events) -> dict[str, int]:
    """Return how many subjects have a value of each response."""
    columns = zip(events.labels.responses, events.measurements.T, strict=True)
    return {name: len(np.unique(events.owner[~np.isnan(values)])) for name, values in columns}


def fixed_regressors(model: JointModel) -> int:
    """Return the number of columns that describe the subjects, with the constant and without random intercepts."""
    random = {term.columns for part in model.parts for term in part.random_intercepts}
    return sum(columns.width for columns in model.layout.regressors.columns if columns not in random)


def has_replicates(model: JointModel, subjects: int) -> bool:
    """Return whether the subjects' own spread can be seen. It cannot in one survey, or with an effect for each year."""
    return subjects > fixed_regressors(model)


def rests_on_observations(model: JointModel, subjects: int) -> bool:
    """Return whether errors rest on the many single observations, and not on how subjects differ."""
    return not has_replicates(model, subjects) and not model.score_names


def degrees_of_freedom(
    model: JointModel, measured: Mapping[str, int], counts: Mapping[str, int], sampling: Sampling | None = None
) -> int:
    """Return those of a regression with a row for each subject that has a value of the rarest response.

    Weights lower that number to the effective one, and clusters to one less than theirs.
    """
    subjects = counts["subjects"]
    if rests_on_observations(model, subjects):
        return max(counts["events"] - subjects, 1)
    if not has_replicates(model, subjects):
        return max(subjects - 1, 1)
    rows = min(measured.values(), default=subjects) * (1 if sampling is None else sampling.size / subjects)
    return max(
        min(round(rows) - fixed_regressors(model), (subjects if sampling is None else sampling.unit_count) - 1), 1
    )


class Uncertainty:
    """A model in the paper's form, with a root of the covariance of its parameters by some `method`.

    Each row of the root is a *change* to the parameters, and the covariance is rootᵀ root. The standard error of any
    quantity is then the norm of the changes that the rows make to it. A tensor of changes has them along its first
    axis. `least_errors` bounds the correlations' standard errors from below.
    """

    def __init__(
        self, model: JointModel, root: Tensor, freedom: Freedom, least_errors: Any = None, method: str = "sandwich"
    ) -> None:
        self.model, self.root, self.freedom, self.method = model, root, freedom, method
        self.least_errors = None if least_errors is None else model.basis.tensor(least_errors)
        with torch.no_grad():
            self.centre = {key: value.detach() for key, value in model.values().items()}
        self.changes = unflatten(root, self.centre)
        self.scale = self.centre[FACTOR] @ self.centre[FACTOR].T  # the covariance, but for the mixture's variance

    @classmethod
    def without_errors(cls, model: JointModel) -> "Uncertainty":
        """Return the model with its parameters taken as known, for estimates whose errors are not wanted."""
        return cls(model, 0 * flatten(model.values()).detach()[None], Freedom(1))

    def estimates(
        self, values: Tensor, changes: Tensor, limits: tuple[float, float] = UNLIMITED, errors: Tensor | None = None
    ) -> Estimates:
        """Return the flattened estimates that have these changes. One that is NaN has no error either.

        The `errors` are given if the parameters are not their only source.
        """
        errors = (changes.norm(dim=0) if errors is None else errors).where(~values.isnan(), torch.nan)
        freedom = self.freedom.of_each(changes.detach().reshape(len(changes), values.numel()))
        return Estimates(_flat(values), _flat(errors), freedom, limits)

    def linear(self, design: Tensor, coefficients: Tensor, changes: Tensor) -> Estimates:
        """Return the estimates of design · coefficients, given the changes to the coefficients."""
        if self.freedom.whole is None:  # fewer changes then do as well, which matters at very many points
            changes = torch.linalg.qr(changes, mode="r").R
        return self.estimates(design @ coefficients, changes @ design.T)

    @torch.enable_grad()
    def changes_of(self, function: Callable[[Values], Tensor]) -> Tensor:
        """Return the changes to a function of the parameters, which may have very many outputs."""
        values = {key: value.clone().requires_grad_() for key, value in self.centre.items()}
        output = function(values)
        # The gradient of probe · output is linear in the probe, so its own derivative is the Jacobian's action.
        probe = torch.zeros_like(output).requires_grad_()
        gradients = torch.autograd.grad(output, list(values.values()), probe, create_graph=True, materialize_grads=True)
        pulled = parameters_to_vector([gradient.contiguous() for gradient in gradients])
        return vmap(lambda change: torch.autograd.grad(pulled, probe, change, retain_graph=True)[0])(self.root)

    @cached_property
    def of_theta(self) -> Tensor:
        """The changes to Θ."""
        return self.changes_of(self.model.theta_of)

    @cached_property
    def of_unlinked_table(self) -> Tensor:
        """The changes to the table of each part's own terms, once the components are back in the paper's form."""
        changes = self.changes_of(lambda values: torch.cat(self.model.table(values, linked=False)))
        changes[:, self.model.layout.regressors.width :] += self._turn.mT @ self.model.table(self.centre, False)[1]
        return changes

    @cached_property
    def of_others(self) -> Tensor:
        """The changes to the parameters of the families and of the score distribution, flattened."""
        others = {key: change for key, change in self.changes.items() if key[0] == OTHERS}
        return flatten(others, axis=1) if others else self.root[:, :0]

    def through_others(self, value: Tensor) -> Tensor:
        """Return the changes to a scalar that was computed within the model's `recording_others`."""
        if not value.requires_grad:
            return self.root.new_zeros(len(self.root))
        gradients = torch.autograd.grad(value, self.model.other_parameters(), retain_graph=True, materialize_grads=True)
        return self.of_others @ parameters_to_vector(gradients).detach()

    @cached_property
    def of_scale(self) -> Tensor:
        """The changes to L Lᵀ, once the components are back in the paper's form."""
        return self._unturned + self._turn.mT @ self.scale + self.scale @ self._turn

    @property
    def of_log_scale(self) -> Tensor:
        """The relative changes to the square roots of the diagonal of L Lᵀ."""
        return (self.of_scale.diagonal(dim1=1, dim2=2) / (2 * self.scale.diagonal())).nan_to_num(0)

    def variance_gaps(self) -> Tensor:
        """Return the gap between each score's standard deviation and the next one's, in standard errors."""
        sd = self.scale.diagonal().sqrt()
        return sd.diff().abs() / (self.of_log_scale * sd).diff(dim=1).norm(dim=0)

    @cached_property
    def _unturned(self) -> Tensor:
        half = self.changes[FACTOR] @ self.centre[FACTOR].T
        return half + half.mT

    @cached_property
    def _turn(self) -> Tensor:
        """The small rotation that keeps each part's scores uncorrelated: a covariance over the gap of two variances."""
        gaps, gone = self.scale.diagonal() - self.scale.diagonal()[:, None], collapsed(self.model)
        same_part = torch.zeros_like(gaps, dtype=torch.bool)
        for places in map(self.model.places, self.model.shaped):
            same_part[places, places] = True
        return (self._unturned / gaps).where(same_part & (gaps != 0) & ~(gone & gone[:, None]), 0)


def _flat(values: Tensor) -> np.ndarray:
    return values.detach().flatten().cpu().numpy()
