"""The distribution of the scores: (u, v) = L e, with e given w normal with covariance I / w."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.errors import InputError
from jointpp.model.families.family import scalar_parameters

_BARELY_FINITE, _EFFECTIVELY_GAUSSIAN = 2.5, 100  # degrees of freedom


class Latent(nn.Module, ABC):
    """The distribution of a subject's scores, which are Gaussian given a random precision w.

    A subclass writes `mixture`, which gives the distribution of w. Its parameters are estimated with the model's.
    """

    heavy_tailed: ClassVar[bool] = False  # true if exp(score) has no mean

    @abstractmethod
    def mixture(self, rank: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """Return values of log w and their log weights, such that E f(w) = Σ exp(log weight) f(w).

        A continuous law can place its nodes for one subject, whose likelihood f is roughly
        w^(rank / 2) exp(-w distance / 2). A discrete one ignores both scalars.
        """

    def variance(self) -> Tensor:
        """Return E[1 / w], so that the covariance of the scores is this times L Lᵀ."""
        log_precision, log_weight = self._prior()
        return (log_weight - log_precision).exp().sum()

    def precisions_and_chances(self) -> tuple[Tensor, Tensor]:
        """Return values of w and their probabilities, for averaging over all subjects."""
        log_precision, log_weight = self._prior()
        return log_precision.exp(), log_weight.softmax(0)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw this many values of w."""
        precision, weight = (part.detach().exp().cpu().numpy() for part in self._prior())
        return rng.choice(precision, count, p=weight / weight.sum())

    def estimates(self) -> dict[str, Tensor]:
        """Return the scalars to report, by name. By default they are the module's parameters."""
        return scalar_parameters(self)

    def describe(self) -> str:
        """A few words on its settings or estimates, for the summary."""
        return self.extra_repr()

    def cautions(self) -> list[str]:
        """Warnings that its estimates call for."""
        return []

    def forward(self, hint: Tensor) -> tuple[Tensor, Tensor]:
        log_precision, log_weight = self.mixture(hint[0], hint[1])
        return log_precision.to(hint), log_weight.to(hint)

    def _prior(self) -> tuple[Tensor, Tensor]:
        return self(next(self.parameters(), torch.empty(0)).new_zeros(2, dtype=torch.float64))


class Gaussian(Latent):
    """Jointly Gaussian scores, as in the paper: w = 1."""

    def mixture(self, rank: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros(1, dtype=rank.dtype, device=rank.device)
        return zero, zero


class StudentT(Latent):
    """Multivariate Student-t scores, under which outlying subjects count for little.

    The scores are Gaussian given a precision w, which has the gamma distribution with shape and rate df / 2.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom, which must be above 2. By default they are estimated, between 2.1 and 10,000.
    """

    DF_RANGE = (2.1, 1e4)
    heavy_tailed = True
    nodes: Tensor
    log_weights: Tensor

    def __init__(self, df: float | None = None) -> None:
        super().__init__()
        if df is not None and not (isinstance(df, Real) and 2 < float(df) <= 1e8):
            raise InputError(f"df must be above 2, for covariances to exist, and at most 1e8; got {df!r}.")
        self.df = df
        if df is None:
            self.tail = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        self.register_buffer("nodes", torch.tensor(nodes), persistent=False)
        self.register_buffer("log_weights", torch.tensor(np.log(weights) + nodes**2 / 2), persistent=False)

    def degrees_of_freedom(self) -> Tensor:
        if self.df is not None:
            return torch.full_like(self.nodes[0], self.df)
        # The sine makes both ends of the range ordinary stationary points, which an optimiser can settle on.
        least, most = self.DF_RANGE
        return 1 / (1 / most + (1 / least - 1 / most) * self.tail.sin() ** 2)

    def mixture(self, rank: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """Gauss-Hermite nodes for the subject's approximate posterior Gamma(shape, rate), with prior weights."""
        half = self.degrees_of_freedom() / 2
        shape, rate = half + rank / 2, half + distance / 2
        # This series for log(w / mean) makes the Gamma density nearly standard normal in the node.
        y = self.nodes / shape.sqrt()
        offset, slope = y - y**2 / 6 + y**3 / 36, 1 - y / 3 + y**2 / 12
        posterior = torch.log_softmax(self.log_weights + shape * (offset - offset.expm1()) + slope.log(), dim=0)
        log_precision = (shape / rate).log() + offset
        constant = half * half.log() - half.lgamma() - shape * rate.log() + shape.lgamma()
        return log_precision, posterior + constant + (distance * log_precision.exp() - rank * log_precision) / 2

    def variance(self) -> Tensor:
        return 1 / (1 - 2 / self.degrees_of_freedom())

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        half = self.degrees_of_freedom().item() / 2
        return rng.gamma(half, 1 / half, count)

    def estimates(self) -> dict[str, Tensor]:
        return {"df": self.degrees_of_freedom()} if self.df is None else {}

    def describe(self) -> str:
        if self.df is not None:
            return self.extra_repr()
        df = self.degrees_of_freedom().item()
        return "effectively Gaussian" if df > _EFFECTIVELY_GAUSSIAN else f"estimated df={df:.3g}"

    def cautions(self) -> list[str]:
        if self.df is not None or (df := self.degrees_of_freedom().item()) >= _BARELY_FINITE:
            return []
        return [
            f"The scores' tails are so heavy (df = {df:.2f}) that their variances are barely finite. "
            "Read the correlations, not the covariances or standard deviations."
        ]

    def extra_repr(self) -> str:
        return "" if self.df is None else f"df={self.df:g}"
