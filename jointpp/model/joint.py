"""The joint model of points and responses."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.data.events import Events, check_events
from jointpp.errors import InputError
from jointpp.model.batch import Batch, gather, make_batches, regressors
from jointpp.model.laplace import Laplace, Posterior
from jointpp.model.latent import Gaussian, Latent
from jointpp.model.parameters import Parameters
from jointpp.model.parts import Intensity, RandomCurve, Response


class JointModel(nn.Module):
    """An intensity and a response whose scores (u, v) = L e are drawn together from `latent`.

    L is lower triangular and its diagonal may be zero, so a singular covariance is an ordinary value.
    With `independent`, the cross-covariance is fixed at zero.
    """

    free: Tensor

    def __init__(
        self, intensity: Intensity, response: Response, latent: Latent | None = None, independent: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(latent, Latent | None):
            raise InputError(f"latent must be an instance such as Gaussian() or StudentT(); got {latent!r}.")
        if intensity.basis is not response.basis or intensity.covariates != response.covariates:
            raise InputError("The intensity and the response must be given the same basis object and covariates.")
        self.intensity, self.response = intensity, response
        self.latent = (Gaussian() if latent is None else latent).to(intensity.mean)
        p1, p2 = self.components
        # Unequal variances, so that the components start out in the paper's form.
        spread = [0.5 * math.sqrt(self.measure) / (k + 1) for count in (p1, p2) for k in range(count)]
        self.cholesky = nn.Parameter(self.basis.tensor(spread).diag())
        self.register_buffer("free", torch.ones_like(self.cholesky.data).tril(), persistent=False)
        self.independent = False
        if independent:
            self.decouple()

    @property
    def basis(self) -> Basis:
        return self.intensity.basis

    @property
    def measure(self) -> float:
        return self.basis.domain.measure

    @property
    def parts(self) -> tuple[RandomCurve, RandomCurve]:
        return self.intensity, self.response

    @property
    def components(self) -> tuple[int, int]:
        return self.intensity.components, self.response.components

    @property
    def blocks(self) -> tuple[slice, slice]:
        """Where u and v lie among the scores."""
        p1, p2 = self.components
        return slice(0, p1), slice(p1, p1 + p2)

    @property
    def score_names(self) -> list[str]:
        return [f"{side}{k + 1}" for side, count in zip("uv", self.components, strict=True) for k in range(count)]

    def log_prob(self, events: Events) -> Tensor:
        """Each subject's log marginal density, with every constant, by Laplace's method: (subjects,).

        It can be differentiated once, exactly. The subjects are in the order of `events.subjects`.
        """
        parameters = self.unpack()
        theta = parameters.theta(self.measure)
        with torch.no_grad():
            batches = self.batches(events)
            solved = [self.laplace(batch, theta.detach()).solve() for batch in batches]
        log_prob = gather(batches, [posterior.log_prob for posterior, _ in solved])
        scores = gather(batches, [scores for _, scores in solved])
        return _KnownGradient.apply(torch.cat([theta.flatten(), parameters.others]), log_prob.detach(), scores.detach())

    def forward(self, events: Events) -> Tensor:
        return self.log_prob(events)

    def covariance(self) -> Tensor:
        """The covariance of (u, v): (p, p)."""
        return self.latent.variance() * self.factor() @ self.factor().T

    def factor(self) -> Tensor:
        """L."""
        return self.cholesky * self.free

    @torch.no_grad()
    def set_factor(self, root: Tensor) -> None:
        """Set L so that L Lᵀ = root rootᵀ, with a non-negative diagonal. The root may be singular."""
        for block in self.blocks if self.independent else [slice(None)]:
            upper = torch.linalg.qr(root[block].T, mode="r").R
            self.cholesky[block, block] = upper.T * torch.where(upper.diagonal() < 0, -1, 1)

    def decouple(self) -> None:
        """Fix the cross-covariance at zero, keeping the covariances of u and of v."""
        root, (u, v) = self.factor().detach(), self.blocks
        self.independent = True
        self.free[v, u] = self.cholesky.data[v, u] = 0
        self.set_factor(root)

    def copy(self) -> "JointModel":
        """A model that can be moved freely. The basis never changes, so it is shared."""
        return deepcopy(self, {id(self.basis): self.basis})

    def other_parameters(self) -> list[nn.Parameter]:
        return [*self.response.family.parameters(), *self.latent.parameters()]

    def unpack(self) -> Parameters:
        """The parameters' values, attached to the graph. Each Stiefel map is computed once."""
        (p1, p2), intensity, response = self.components, self.intensity, self.response
        return Parameters(
            torch.stack([intensity.mean, response.mean]),
            torch.stack([intensity.effects, response.effects]),
            torch.stack([pad(intensity.frame(), (0, p2)), pad(response.frame(), (p1, 0))]),
            self.factor(),
            torch.cat([self.free.new_zeros(0), *(parameter.flatten() for parameter in self.other_parameters())]),
        )

    @torch.no_grad()
    def theta(self) -> Tensor:
        return self.unpack().theta(self.measure)

    def coefficients(self, events: Events, e: Tensor) -> Tensor:
        """Those of each subject's log intensity and response, (n, J, 2, q), for values of its e, (n, J, p)."""
        fixed = regressors(self.intensity, events)[:, None].expand(-1, e.shape[1], -1)
        return torch.tensordot(torch.cat([fixed, e], dim=-1), self.theta(), dims=1)

    def batches(self, events: Events) -> list[Batch]:
        check_events(events)
        return make_batches(self.intensity, self.response, events, len(self.latent(self.free.new_zeros(2))[0]))

    def laplace(self, batch: Batch, theta: Tensor) -> Laplace:
        return Laplace(batch, theta, self.intensity.components, self.response.family, self.latent, self.measure)

    @torch.no_grad()
    def posterior(self, batches: list[Batch]) -> Posterior:
        """The posterior of e for all subjects, in their order."""
        theta = self.theta()
        return joined(batches, [self.laplace(batch, theta).solve()[0] for batch in batches])


def joined(batches: list[Batch], posteriors: list[Posterior]) -> Posterior:
    return Posterior(*(gather(batches, list(field)) for field in zip(*posteriors, strict=True)))


class _KnownGradient(torch.autograd.Function):
    """Ties values to the graph, given their Jacobian."""

    generate_vmap_rule = True

    @staticmethod
    def forward(inputs: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream @ ctx.saved_tensors[0], None, None
