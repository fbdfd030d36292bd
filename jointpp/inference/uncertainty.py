"""The delta method: from the parameters' covariance to changes of what is reported, in the paper's form."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.func import jacrev
from torch.nn.utils import parameters_to_vector

from jointpp.data.events import Events
from jointpp.errors import check_fraction
from jointpp.inference.quantities import collapsed, curve_coefficients, curve_table
from jointpp.model.joint import FACTOR, OTHERS, JointModel
from jointpp.model.unknowns import flatten, unflatten


def measured_subjects(events: Events) -> dict[str, int]:
    """How many subjects have a value of each response."""
    columns = zip(events.labels.responses, events.measurements.T, strict=True)
    return {name: len(np.unique(events.owner[~np.isnan(values)])) for name, values in columns}


def degrees_of_freedom(model: JointModel, measured: dict[str, int]) -> int:
    """As in a regression with a row for each subject, counting only those with values of the rarest response."""
    return max(min(measured.values()) - 1 - len(model.intensity.covariate_centre), 1)


class Uncertainty:
    """A model in the paper's form, with a root of its parameters' covariance from `covariance_roots`.

    Each of the root's rows is a change to the parameters. Tensors of changes have them along their first axis.
    `freedom` is that of Student's t, and `least_errors` bounds the correlations' standard errors from below.
    """

    def __init__(self, model: JointModel, root: Tensor, freedom: int, least_errors: Any = None) -> None:
        self.least_errors = None if least_errors is None else model.basis.tensor(least_errors)
        self.model, self.root, self.freedom, self.reference = model, root, freedom, stats.t(freedom)
        with torch.no_grad():
            self.centre = {key: value.detach() for key, value in model.values().items()}
        self.changes = unflatten(root, self.centre)
        self.scale = self.centre[FACTOR] @ self.centre[FACTOR].T  # the covariance, but for the mixture's variance

    def critical(self, level: float) -> float:
        return float(self.reference.ppf((1 + check_fraction("level", level)) / 2))

    @cached_property
    def of_theta(self) -> Tensor:
        """The changes to Θ."""
        with torch.no_grad():
            jacobian = flatten(jacrev(self.model.theta_of)(self.centre), axis=2)
        return (jacobian @ self.root.T).movedim(-1, 0)

    @cached_property
    def of_others(self) -> Tensor:
        """The changes to the densities' and the score distribution's parameters, flattened."""
        others = {key: change for key, change in self.changes.items() if key[0] == OTHERS}
        return flatten(others, axis=1) if others else self.root[:, :0]

    def through_others(self, value: Tensor) -> Tensor:
        """The changes to a scalar function of those parameters, which is attached to the graph."""
        if not value.requires_grad:
            return self.root.new_zeros(len(self.root))
        gradients = torch.autograd.grad(value, self.model.other_parameters(), retain_graph=True, materialize_grads=True)
        return self.of_others @ parameters_to_vector(gradients)

    @cached_property
    def of_scale(self) -> Tensor:
        """The changes to L Lᵀ, once the components have turned back to the paper's form."""
        return self._unturned + self._turn.mT @ self.scale + self.scale @ self._turn

    @property
    def of_log_scale(self) -> Tensor:
        """The relative changes to the square roots of that matrix's diagonal."""
        return (self.of_scale.diagonal(dim1=1, dim2=2) / (2 * self.scale.diagonal())).nan_to_num(0)

    def variance_gaps(self) -> Tensor:
        """The gap between each score's standard deviation and the next one's, in standard errors."""
        sd = self.scale.diagonal().sqrt()
        return sd.diff().abs() / (self.of_log_scale * sd).diff(dim=1).norm(dim=0)

    def bands(self, points: np.ndarray, level: float, average: bool = False) -> pd.DataFrame:
        """`curve_table`, with pointwise limits."""
        curves = curve_table(self.model, points, average)
        margin = self.critical(level) * self._curve_errors(points, average).cpu().numpy()
        limits = [(curves - margin).add_suffix("_lower"), (curves + margin).add_suffix("_upper")]
        table = pd.concat([curves, *limits], axis=1)
        return table[[name + suffix for name in curves for suffix in ("", "_lower", "_upper")]]

    def _curve_errors(self, points: np.ndarray, average: bool) -> Tensor:
        basis, curves = self.model.basis, []
        for part, block in zip(self.model.parts, self.model.blocks, strict=True):
            key = part.name, "components"
            turned = self.changes[key] + self.centre[key] @ self._turn[:, block, block]
            curves.append(curve_coefficients(part, self.changes | {key: turned}, average))
        roots = torch.linalg.qr(torch.cat(curves, dim=-1).permute(2, 0, 1), mode="r").R
        return (basis.at(points) @ roots.mT).norm(dim=-1).T

    @cached_property
    def _unturned(self) -> Tensor:
        half = self.changes[FACTOR] @ self.centre[FACTOR].T
        return half + half.mT

    @cached_property
    def _turn(self) -> Tensor:
        """The small rotation that keeps each part's scores uncorrelated: a covariance over the gap of two variances."""
        gaps, gone = self.scale.diagonal() - self.scale.diagonal()[:, None], collapsed(self.model)
        same_part = torch.block_diag(*(torch.ones_like(gaps[block, block]) for block in self.model.blocks)) > 0
        defined = same_part & (gaps != 0) & ~(gone & gone[:, None])
        return (self._unturned / gaps).where(defined, 0)
