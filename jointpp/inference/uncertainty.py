"""The delta method: from the covariance of the parameters to the errors of what is reported."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.inference.estimates import UNLIMITED, Estimates
from jointpp.inference.quantities import collapsed
from jointpp.model.joint import FACTOR, OTHERS, JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.parameters import Values, flatten, unflatten

_STEP = 1e-5  # of the finite differences, in standard errors
_NEGLIGIBLE = 1e-7  # a direction in which the parameters are uncertain, relative to the longest


def measured_subjects(events: Events) -> dict[str, int]:
    """Return how many subjects have a value of each response."""
    columns = zip(events.labels.responses, events.measurements.T, strict=True)
    return {name: len(np.unique(events.owner[~np.isnan(values)])) for name, values in columns}


def has_replicates(model: JointModel, subjects: int) -> bool:
    """Return whether the subjects' own spread can be seen. It cannot in one survey, or with an effect for each year."""
    return subjects > model.layout.regressors.width


def rests_on_observations(model: JointModel, subjects: int) -> bool:
    """Return whether errors rest on the many single observations, and not on how subjects differ."""
    return not has_replicates(model, subjects) and not model.score_names


def degrees_of_freedom(model: JointModel, measured: Mapping[str, int], counts: Mapping[str, int]) -> int:
    """Return those of a regression with a row for each subject that has a value of the rarest response."""
    subjects = counts["subjects"]
    if rests_on_observations(model, subjects):
        return max(counts["events"] - subjects, 1)
    if not has_replicates(model, subjects):
        return max(subjects - 1, 1)
    return max(min(measured.values(), default=subjects) - model.layout.regressors.width, 1)


class Uncertainty:
    """A model in the paper's form, with a root of the covariance of its parameters.

    Each row of the root is a *change* to the parameters, and the covariance is rootᵀ root. The standard error of any
    quantity is then the norm of the changes that the rows make to it. A tensor of changes has them along its first
    axis. `freedom` is that of Student's t, and `least_errors` bounds the correlations' standard errors from below.
    """

    def __init__(self, model: JointModel, root: Tensor, freedom: int, least_errors: Any = None) -> None:
        self.model, self.root, self.freedom = model, root, freedom
        self.least_errors = None if least_errors is None else model.basis.tensor(least_errors)
        with torch.no_grad():
            self.centre = {key: value.detach() for key, value in model.values().items()}
        self.changes = unflatten(root, self.centre)
        self.scale = self.centre[FACTOR] @ self.centre[FACTOR].T  # the covariance, but for the mixture's variance

    def estimates(self, values: Tensor, changes: Tensor, limits: tuple[float, float] = UNLIMITED) -> Estimates:
        """Return the flattened estimates that have these changes. One that is NaN has no error either."""
        errors = changes.norm(dim=0).where(~values.isnan(), torch.nan)
        return Estimates(_flat(values), _flat(errors), self.freedom, limits)

    def linear(self, design: Tensor, coefficients: Tensor, changes: Tensor) -> Estimates:
        """Return the estimates of design · coefficients, given the changes to the coefficients."""
        return self.estimates(design @ coefficients, torch.linalg.qr(changes, mode="r").R @ design.T)

    @torch.no_grad()
    def differences(
        self, parts: Sequence[Part], function: Callable[[JointModel, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return function(model, Θ) and its changes. It may use these parts' columns of Θ, and the other parameters."""
        model, theta = self.model.copy(), self.model.theta()
        used = torch.zeros_like(theta, dtype=torch.bool)
        for part in parts:
            used[:, self.model.columns(part)] = True
        others = model.other_parameters()
        centre = parameters_to_vector(others) if others else theta.new_zeros(0)
        values, changes = function(model, theta), []
        for direction in _principal(torch.cat([self.of_theta[:, used], self.of_others], dim=1)):
            of_theta, of_others = (_STEP * direction).tensor_split([int(used.sum())])
            vector_to_parameters(centre + of_others, others)
            changes.append((function(model, theta.masked_scatter(used, theta[used] + of_theta)) - values) / _STEP)
        return values, torch.stack(changes)

    @torch.enable_grad()
    def changes_of(self, function: Callable[[Values], Tensor]) -> Tensor:
        """Return the changes to a function of the parameters, which may have very many outputs."""
        values = {key: value.clone().requires_grad_() for key, value in self.centre.items()}
        output = function(values)
        # The gradient of probe · output is linear in the probe, so its own derivative is the Jacobian's action.
        probe = torch.zeros_like(output).requires_grad_()
        gradients = torch.autograd.grad(output, list(values.values()), probe, create_graph=True, materialize_grads=True)
        pulled = parameters_to_vector([own.contiguous() for own in gradients])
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
        """Return the changes to a scalar that was computed from the model's `other_parameters`, with its graph."""
        if not value.requires_grad:
            return self.root.new_zeros(len(self.root))
        gradients = torch.autograd.grad(value, self.model.other_parameters(), retain_graph=True, materialize_grads=True)
        return self.of_others @ parameters_to_vector(gradients)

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


def _principal(changes: Tensor) -> Tensor:
    """Return as few changes as give the same covariance, since each costs one evaluation of the function."""
    if not changes.isfinite().all():
        raise InputError("This fit has no standard errors, since it did not reach a maximum. See its summary.")
    sizes = changes.norm(dim=0)
    _, lengths, axes = torch.linalg.svd(changes / sizes.clamp(min=1e-300), full_matrices=False)
    return (lengths[:, None] * axes * sizes)[lengths >= _NEGLIGIBLE * lengths[0]]
