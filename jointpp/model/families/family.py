"""The distribution of a response given its predictor ν(x) + Σ v ψ(x)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, final

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import grad

from jointpp.engine.rows import Derivatives, gradient_in_parameters
from jointpp.errors import InputError

TRIALS = "trials"  # among the columns that a family reads, the one that the events were read with as `trials`
_ANY_ENTRY = 3.0  # which stands in for each of those columns where a family is only asked what kind it is
_REACH, _NODES = 7.0, 57  # of the trapezoidal rule for a normal predictor, which suits log odds with an sd up to 8


class Family(nn.Module, ABC):
    """The distribution of a response given its linear predictor.

    A subclass writes `log_density`, and `torch.func` derives the rest of the likelihood. The subclass's own parameters
    are estimated with the model's. Keep them unconstrained and of order one, such as logarithms.

    Attributes
    ----------
    reads : tuple of str
        Columns of the data that the density needs beside each response. "trials" is the column that the events were
        read with as `trials`, and makes `mean` a share of it. Any other is a numeric column in `varying` or
        `covariates`. Each becomes a further argument of `log_density`, `cdf`, `sample` and `initialise`.
    holds : str
        Words for the values that the response can take, if those are not all numbers.
    predictor_words, mean_words, ratio_words : str
        Words for the predictor, for `mean`, and for what the predictor is the logarithm of, if it is one. In each,
        "{}" stands for the response's name.
    """

    quadratic: ClassVar[bool] = False  # in the predictor, so that one expansion serves every Newton step
    concave: ClassVar[bool] = True  # in the predictor; a fit finds out for itself if a subclass is not
    closed_form: ClassVar[bool] = False  # whether the likelihood and its gradient need no automatic differentiation
    log_link: ClassVar[bool] = False  # whether `mean` is the exponential, which has a closed `mean_over_normal`
    reads: tuple[str, ...] = ()
    holds: ClassVar[str] = ""
    predictor_words: ClassVar[str] = "{}"
    mean_words: ClassVar[str] = "{}"
    ratio_words: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        """Switch off the closed forms that a subclass inherits for a density or a mean that it has replaced."""

        def is_newer(name: str, closed_form: str) -> bool:
            return next(
                name in vars(base) and closed_form not in vars(base)
                for base in cls.__mro__
                if vars(base).keys() & {name, closed_form}
            )

        if is_newer("log_density", "forward"):
            for name in ("forward", "parameter_gradient", "condense", "quadratic", "closed_form"):
                setattr(cls, name, vars(cls).get(name, getattr(Family, name)))
        if is_newer("mean", "log_link"):
            cls.log_link = False

    @abstractmethod
    def log_density(self, response: Tensor, predictor: Tensor, *columns: Any, **named: Any) -> Tensor:
        """Return log p(response | predictor), entry by entry, with all its constants.

        Parameters
        ----------
        response, predictor : torch.Tensor
            Tensors of doubles that broadcast together.
        *columns : torch.Tensor
            The columns that the family `reads`, if any.

        Returns
        -------
        torch.Tensor
            The log density, which is -inf for a response that is impossible.
        """

    def mean(self, predictor: Tensor) -> Tensor:
        """Return the expected response, which must increase with the predictor. By default it is the predictor."""
        return predictor

    def cdf(self, response: Tensor, predictor: Tensor, *columns: Any, **named: Any) -> Tensor | None:
        """Return the chance of at most this response, or None. Quantile residuals and forecast limits need it."""
        return None

    def sample(self, predictor: Tensor, rng: np.random.Generator, *columns: Any, **named: Any) -> Tensor:
        """Draw one response for each predictor from this generator. Simulation needs it."""
        raise InputError(f"Simulation needs {type(self).__name__}.sample(predictor, rng). Define it.")

    def noise_sd(self) -> Tensor | None:
        """Return the noise's standard deviation if the response is its predictor plus Gaussian noise, or else None."""
        return None

    def estimates(self) -> dict[str, Tensor]:
        """Return the scalars to report, by name. By default they are the module's parameters."""
        return scalar_parameters(self)

    def initialise(self, responses: Tensor, *columns: Any, **named: Any) -> tuple[float, float]:
        """Set starting values that suit these responses, and return a typical level and spread of the predictor."""
        return 0.0, 1.0

    def check_ties(self, values: np.ndarray, owner: np.ndarray, scores: int, name: str) -> None:
        """Refuse values that repeat so often that the likelihood has no maximum, given each subject's `scores`."""

    def cautions(self) -> list[str]:
        """Return warnings about the estimates of the family's own parameters."""
        return []

    def extremes(self, responses: np.ndarray) -> list[float]:
        """Return the responses, or shares of trials, whose likelihood may rise until the predictor is infinite."""
        return [] if self.noise_sd() is not None else [responses.min(), responses.max()]

    def out_of(self, columns: Sequence[Any]) -> Any:
        """Return what divides a response to put it on the scale of `mean`: the trials among these columns, or 1."""
        return columns[self.reads.index(TRIALS)] if TRIALS in self.reads else 1.0

    def any_columns(self) -> list[Tensor]:
        """Return some value for each column that the family reads, to go with `possible_value`."""
        return [scalar(_ANY_ENTRY) for _ in self.reads]

    @torch.no_grad()
    def possible_value(self) -> float:
        """Return some value that the response can take, to pad tables with."""
        values = torch.tensor([0, 1, 0.5], dtype=torch.float64)
        return float(values[self.log_density(values, 0 * values, *self.any_columns()).isfinite().int().argmax()])

    def mean_over_normal(self, centre: Tensor, variance: Tensor) -> Tensor:
        """Return the expected response when the predictor is normal, with this centre and variance."""
        if type(self).mean is Family.mean:
            return centre + 0 * variance
        if self.log_link:
            return (centre + variance / 2).exp()
        nodes, sd = torch.linspace(-_REACH, _REACH, _NODES).to(centre), variance.sqrt()
        pairs = zip(nodes, (-nodes * nodes / 2).softmax(0), strict=True)
        return reduce(Tensor.add_, (weight * self.mean(centre + sd * node) for node, weight in pairs))

    @torch.no_grad()
    def mean_range(self) -> tuple[float, float]:
        """Return the limits of `mean`, such as 0 and 1 for a probability."""
        lowest, low, high, highest = self.mean(torch.tensor([-600, -300, 300, 600], dtype=torch.float64)).tolist()
        return round(lowest, 12) if low - lowest < 1e-9 else -math.inf, highest if highest - high < 1e-9 else math.inf

    def has_cdf(self) -> bool:
        """Return whether the family defines `cdf`."""
        return self.cdf(scalar(1.0)[None], scalar(0.0)[None], *self.any_columns()) is not None

    @torch.no_grad()
    def takes_whole_numbers(self) -> bool:
        """Return whether the family is one for counts, whose `cdf` rises by the density from each count to the next."""
        counts, predictor = torch.arange(3, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
        if (below := self.cdf(counts, predictor, *self.any_columns())) is None:
            return False
        chances = self.log_density(counts, predictor, *self.any_columns()).exp()[1:]
        return bool(chances.any()) and torch.allclose(below.diff().double(), chances, rtol=1e-5, atol=1e-12)

    def condense(self, design: Tensor, response: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """Return rows that give the same likelihood, and the level that was taken off the predictor to make them.

        The design is (n, rows, q) and the others (n, rows). Rows that only pad have zero design and weight.
        """
        return design, response, weight, 0.0

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor, *columns: Any, **named: Any) -> Derivatives:
        """Return the weighted log density, and its first three derivatives in the predictor."""

        def value(at: Tensor) -> Tensor:
            return weight * self.log_density(response, at, *columns)

        first = _entrywise_derivative(value)
        second = _entrywise_derivative(first)
        return Derivatives(*(f(predictor) for f in (value, first, second, _entrywise_derivative(second))))

    def parameter_gradient(
        self, predictor: Tensor, data: tuple[Tensor, ...], multipliers: tuple[Tensor, ...]
    ) -> Tensor:
        """Return the gradient, in this module's parameters, of Σ multipliers · (value, first, second[, third])."""

        def total(outputs: Any) -> Tensor:
            return torch.stack([(multiplier * outputs[at]).sum() for at, multiplier in enumerate(multipliers)]).sum()

        return gradient_in_parameters(self, (predictor, *data), total)


@final
class Normal(Family):
    """Gaussian noise with standard deviation σ, with every derivative in closed form."""

    quadratic = closed_form = True

    def __init__(self) -> None:
        super().__init__()
        self.log_sd = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return -0.5 * ((response - predictor) / self.log_sd.exp()) ** 2 - self.log_sd - 0.5 * math.log(2 * math.pi)

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        return torch.special.ndtr((response - predictor) / self.noise_sd())

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        return predictor + self.log_sd.exp() * predictor.new_tensor(rng.standard_normal(predictor.shape))

    def noise_sd(self) -> Tensor:
        return self.log_sd.exp()

    def estimates(self) -> dict[str, Tensor]:
        return {"noise_sd": self.noise_sd()}

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        self.log_sd.data.copy_((responses.std() / 3).log())
        return float(responses.mean()), float(responses.std())

    def condense(self, design: Tensor, response: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """The likelihood sees [Γ y] only through [Γ y]ᵀ[Γ y], so the q + 1 rows of its QR factor can stand in."""
        level = float((weight * response).sum() / weight.sum().clamp(min=1))
        rows = torch.cat([design, (weight * (response - level))[..., None]], dim=-1)
        if rows.shape[1] > rows.shape[2]:
            rows = torch.linalg.qr(rows, mode="r").R
        share = weight.sum(1, keepdim=True).expand(rows.shape[:2]) / rows.shape[1]
        return rows[..., :-1].contiguous(), rows[..., -1].contiguous(), share, level

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        # A condensed row stands for `weight` observations, which only the normalising constant needs to know.
        precision, residual = (-2 * self.log_sd).exp(), response - predictor
        first = precision * residual
        value = -0.5 * first * residual - weight * (self.log_sd + 0.5 * math.log(2 * math.pi))
        return Derivatives(value, first, -precision.reshape(1, 1), None)

    def parameter_gradient(
        self, predictor: Tensor, data: tuple[Tensor, ...], multipliers: tuple[Tensor, ...]
    ) -> Tensor:
        (response, weight), (of_value, of_first, of_second) = data, multipliers
        precision, residual = (-2 * self.log_sd).exp(), response - predictor
        scaled = (of_value * residual - 2 * of_first) * residual + 2 * of_second
        return (precision * scaled - of_value * weight).sum()[None]


def initialised(family: Family, responses: Tensor, *columns: Tensor) -> tuple[float, float]:
    """Call a family's `initialise`, and give any frozen parameters back their values."""
    frozen = {name: tensor.clone() for name, tensor in family.named_parameters() if not tensor.requires_grad}
    level, spread = map(float, family.initialise(responses, *columns))
    for name, value in frozen.items():
        if (parameter := family.get_parameter(name)).shape != value.shape:
            raise InputError(
                f"{type(family).__name__}.{name} is frozen with {value.numel()} values, and these responses call for "
                f"{parameter.numel()}. Build the family to suit them."
            )
        parameter.requires_grad_(False).data.copy_(value)
    return level, spread


def scalar(value: float) -> Tensor:
    """Return a number as a tensor of one double."""
    return torch.tensor(value, dtype=torch.float64)


def _entrywise_derivative(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return grad(lambda at: function(at).sum())


def scalar_parameters(module: nn.Module) -> dict[str, Tensor]:
    """Return each entry of a module's parameters, by name."""
    return {
        f"{name}[{at}]" if parameter.ndim else name: entry
        for name, parameter in module.named_parameters()
        for at, entry in enumerate(parameter.flatten())
    }
