"""The delta method: from the parameters' covariance to intervals and bands in the paper's form."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.errors import check_fraction
from jointpp.inference.quantities import BOUNDARY, collapsed, correlation, curve_table, other_estimates, quantities
from jointpp.model.joint import JointModel
from jointpp.model.parameters import Parameters


class Uncertainty:
    """A model in the paper's form, with a root of its parameters' covariance from `covariance_roots`."""

    def __init__(self, model: JointModel, root: Tensor, subjects: int) -> None:
        self.model, self.reference = model, stats.t(subjects - 1)
        with torch.no_grad():
            self.centre = Parameters(*(field.detach() for field in model.unpack()))
            self.covariance = model.covariance()
        self.changes = self.centre.unflatten(root)
        self._tables: dict[float, pd.DataFrame] = {}

    def critical(self, level: float) -> float:
        return float(self.reference.ppf((1 + check_fraction("level", level)) / 2))

    def theta_changes(self) -> Tensor:
        return self.centre.theta_change(self.changes, self.model.measure)

    @cached_property
    def rotated(self) -> tuple[Tensor, Tensor]:
        """The changes to Σ and to the frames, once the components have turned back to the paper's form."""
        model, sigma, factor = self.model, self.covariance, self.centre.cholesky
        with torch.enable_grad():
            variance = model.latent.variance()
            relative = self._through_others(variance) / variance.item()
        half = variance.item() * self.changes.cholesky @ factor.T
        change = half + half.mT + relative[:, None, None] * sigma
        gaps, gone = sigma.diagonal() - sigma.diagonal()[:, None], collapsed(model)
        turn = torch.zeros_like(change)
        for block in model.blocks:
            defined = (gaps != 0) & ~(gone & gone[:, None])
            turn[:, block, block] = (change / gaps).where(defined, 0)[:, block, block]
        return change + turn.mT @ sigma + sigma @ turn, self.changes.frames + self.centre.frames @ turn[:, None]

    def table(self, level: float) -> pd.DataFrame:
        if level not in self._tables:
            self._tables[level] = self._table(level)
        return self._tables[level].copy()

    def _table(self, level: float) -> pd.DataFrame:
        """Estimate, standard error, interval and p-value (against zero) of every reported scalar.

        Correlations get their intervals on Fisher's scale, and standard deviations on the log scale.
        """
        model, (u, v), t = self.model, self.model.blocks, self.critical(level)
        change, sd, gone = self.rotated[0], self.covariance.diagonal().sqrt(), collapsed(model)
        relative = (change.diagonal(dim1=1, dim2=2) / (2 * sd**2)).nan_to_num(0)
        of_correlation = change / sd / sd[:, None] - correlation(model) * (relative[:, None] + relative[..., None])
        with torch.enable_grad():
            others = [self._through_others(value)[:, None] for value in other_estimates(model).values()]
        columns = [change[:, u, v], of_correlation[:, u, v], relative * sd, self.changes.effects, *others]
        table = quantities(model).to_frame("estimate")
        table["se"] = torch.cat([column.flatten(1) for column in columns], dim=1).norm(dim=0).cpu().numpy()
        estimate, se = table.estimate.to_numpy(), table.se.to_numpy().copy()
        sides = np.array([[-1.0], [1.0]])
        limits = estimate + sides * t * se

        kind = table.index.get_level_values(0)
        is_covariance, is_correlation, is_sd, is_other = (
            kind == name for name in ("cross_covariance", "cross_correlation", "score_sd", "parameter")
        )
        undefined, r = (gone[u, None] | gone[v]).flatten().cpu().numpy(), estimate[is_correlation]
        # At ±1 a correlation's standard error vanishes and says nothing, so it gets [-1, 1] and its covariance's test.
        vague = undefined | (np.abs(r) > BOUNDARY)
        with np.errstate(all="ignore"):
            statistic, fisher_se = np.nan_to_num(estimate / se), se[is_correlation] / (1 - r**2)
            statistic[is_covariance] *= ~undefined
            statistic[is_correlation] = np.where(vague, statistic[is_covariance], np.arctanh(r) / fisher_se)
            limits[:, is_correlation] = np.where(vague, sides, np.tanh(np.arctanh(r) + sides * t * fisher_se))
            logged = estimate * np.exp(sides * t * se / estimate)
        # The log scale suits a standard deviation only when it is clearly above zero.
        limits[:, is_sd] = np.where(estimate > t * se, logged, limits.clip(min=0))[:, is_sd]
        limits[:, is_other] = self._other_limits(t)
        se[is_correlation] = np.where(undefined, np.nan, se[is_correlation])
        p_value = np.where(is_sd | is_other, np.nan, 2 * self.reference.sf(np.abs(statistic)))
        return table.assign(se=se, lower=limits[0], upper=limits[1], p_value=p_value)

    def bands(self, points: np.ndarray, level: float, average: bool = False) -> pd.DataFrame:
        """`curve_table`, with pointwise limits."""
        curves = curve_table(self.model, points, average)
        covariates = self.model.intensity.covariate_centre * (0 if average else -1)
        margin = self.critical(level) * self._curve_errors(self.model.basis.at(points), covariates).cpu().numpy()
        table = pd.concat(
            [curves, (curves - margin).add_suffix("_lower"), (curves + margin).add_suffix("_upper")], axis=1
        )
        return table[[name + suffix for name in curves for suffix in ("", "_lower", "_upper")]]

    def _curve_errors(self, design: Tensor, covariates: Tensor) -> Tensor:
        """Standard errors of μ, the φ, ν and the ψ where the basis is `design`, at these centred covariates."""
        means = self.changes.means.clone()
        means[..., 0] += self.changes.effects @ covariates * self.model.measure**0.5
        curves = [
            torch.cat([means[:, side, :, None], self.rotated[1][:, side, :, block]], dim=-1)
            for side, block in enumerate(self.model.blocks)
        ]
        roots = torch.linalg.qr(torch.cat(curves, dim=-1).permute(2, 0, 1), mode="r").R
        return (design @ roots.mT).norm(dim=-1).T

    def variance_gaps(self) -> Tensor:
        """The gap between each score's standard deviation and the next one's, in standard errors."""
        sd = self.covariance.diagonal().sqrt()
        return sd.diff().abs() / (self.rotated[0].diagonal(dim1=1, dim2=2) / (2 * sd)).diff(dim=1).norm(dim=0)

    def _through_others(self, value: Tensor) -> Tensor:
        """The changes to a function of the family's and the score distribution's parameters."""
        if not value.requires_grad:
            return self.changes.others.new_zeros(len(self.changes.others))
        gradients = torch.autograd.grad(value, self.model.other_parameters(), retain_graph=True, materialize_grads=True)
        return self.changes.others @ parameters_to_vector(gradients)

    @torch.no_grad()
    def _other_limits(self, t: float) -> np.ndarray:
        """The range of each such estimate as the unconstrained parameters cross their intervals, one at a time."""
        model = self.model.copy()
        seen = [[float(value) for value in other_estimates(model).values()]]
        for step in (t * self.changes.others.norm(dim=0)).diag():
            for fraction in np.linspace(-1, 1, 101):
                vector_to_parameters(self.centre.others + fraction * step, model.other_parameters())
                seen.append([float(value) for value in other_estimates(model).values()])
        return np.stack([np.min(seen, axis=0), np.max(seen, axis=0)])
