"""The joint model of points and responses."""

import math
from collections.abc import Mapping
from copy import deepcopy
from itertools import accumulate, pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events, check_events
from jointpp.engine.laplace import Laplace, Posterior, joined
from jointpp.engine.rows import Batch, Slot, gather
from jointpp.errors import InputError
from jointpp.model.batch import make_batches, regressors
from jointpp.model.intensity import Intensity
from jointpp.model.latent import Gaussian, Latent
from jointpp.model.memory import GapCurve, Memory
from jointpp.model.part import Part
from jointpp.model.recalling import RecallingIntensity
from jointpp.model.response import Response
from jointpp.model.terminal import Terminal
from jointpp.model.unknowns import Orthonormal, Unknown, Values

FACTOR = ("scores", "cholesky")  # the key of L
OTHERS = "others"  # owns the parameters that the likelihood sees directly, and not through Θ


class JointModel(nn.Module):
    """An intensity and a response, or a dict of responses, whose scores (u, v) = L e are drawn together from `latent`.

    L is lower triangular and its diagonal may be zero, so a singular covariance is an ordinary value.
    With `independent`, the cross-covariance of u with v is fixed at zero.
    """

    free: Tensor

    def __init__(
        self,
        intensity: Intensity,
        response: Response | Mapping[str, Response],
        latent: Latent | None = None,
        independent: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(latent, Latent | None):
            raise InputError(f"latent must be an instance such as Gaussian() or StudentT(); got {latent!r}.")
        self.intensity = intensity
        self.response = _labelled(response) if isinstance(response, Mapping) else response
        self.terminal = nn.ModuleList()  # a part for each cause that ends follow-up
        if any(part.basis is not self.basis or part.covariates != intensity.covariates for part in self.parts):
            raise InputError("The intensity and the response must be given the same basis object and covariates.")
        self.latent = (Gaussian() if latent is None else latent).to(intensity.mean)
        # Unequal variances, so that the components start out in the paper's form.
        spread = [0.5 * math.sqrt(self.measure) / (k + 1) for part in self.parts for k in range(part.components)]
        self.cholesky = nn.Parameter(self.basis.tensor(spread).diag())
        self.register_buffer("free", torch.ones_like(self.cholesky.data).tril(), persistent=False)
        self.independent = False
        if independent:
            self.decouple()

    # The parts

    @property
    def basis(self) -> Basis:
        return self.intensity.basis

    @property
    def measure(self) -> float:
        return self.basis.domain.measure

    @property
    def responses(self) -> list[Response]:
        return [self.response] if isinstance(self.response, Response) else cast(list[Response], list(self.response))

    @property
    def terminals(self) -> list[Terminal]:
        return cast(list[Terminal], list(self.terminal))

    @property
    def parts(self) -> list[Part]:
        return [self.intensity, *self.responses, *self.terminals]

    @property
    def memory(self) -> Memory | None:
        return self.intensity.memory if isinstance(self.intensity, RecallingIntensity) else None

    @property
    def varying_coding(self) -> list[Covariate]:
        return [] if self.intensity.varying is None else self.intensity.varying.coding

    @property
    def gap_curve(self) -> GapCurve | None:
        return None if self.memory is None else self.memory.curve

    @property
    def components(self) -> tuple[int, Any]:
        """The intensity's count, and the response's or a dict of the responses'."""
        return self.intensity.components, self.by_response([part.components for part in self.responses])

    def by_response(self, values: list[Any]) -> Any:
        """The one response's value, or a dict of them if the responses have names."""
        labels = [part.label for part in self.responses]
        return values[0] if labels == [None] else dict(zip(labels, values, strict=True))

    @property
    def columns(self) -> list[slice]:
        """Each part's columns of Θ."""
        return _slices([part.width for part in self.parts])

    # The scores

    @property
    def blocks(self) -> list[slice]:
        """Where each part's scores lie among them all."""
        return _slices([part.components for part in self.parts])

    @property
    def sides(self) -> tuple[slice, slice]:
        """Where the u and the v lie."""
        return slice(0, self.intensity.components), slice(self.intensity.components, len(self.cholesky))

    @property
    def score_names(self) -> list[str]:
        return [name for part in self.parts for name in part.score_names]

    def covariance(self) -> Tensor:
        """The covariance of (u, v): (p, p)."""
        return self.latent.variance() * self.factor() @ self.factor().T

    def factor(self) -> Tensor:
        """L."""
        return self.cholesky * self.free

    @torch.no_grad()
    def set_factor(self, root: Tensor) -> None:
        """Set L so that L Lᵀ = root rootᵀ, with a non-negative diagonal. The root may be singular."""
        for block in self.sides if self.independent else [slice(None)]:
            upper = torch.linalg.qr(root[block].T, mode="r").R
            self.cholesky[block, block] = upper.T * torch.where(upper.diagonal() < 0, -1, 1)

    def decouple(self) -> None:
        """Fix the cross-covariance at zero, keeping the covariances of u and of v."""
        root, (u, v) = self.factor().detach(), self.sides
        self.independent = True
        self.free[v, u] = self.cholesky.data[v, u] = 0
        self.set_factor(root)

    # The parameters

    def copy(self) -> "JointModel":
        """A model that can be moved freely. The basis never changes, so it is shared."""
        return deepcopy(self, {id(self.basis): self.basis})

    def other_parameters(self) -> list[nn.Parameter]:
        """Those of the parts' densities, and then of the score distribution."""
        modules = [*(part.density for part in self.parts), self.latent]
        return [parameter for module in modules if isinstance(module, nn.Module) for parameter in module.parameters()]

    def unknowns(self) -> list[Unknown | Orthonormal]:
        norms = self.basis.tensor([part.norm for part in self.parts for _ in range(part.components)])
        return [
            *(unknown for part in self.parts for unknown in part.unknowns()),
            Unknown(FACTOR, self.cholesky, norms[:, None], free=self.free),
            *(Unknown((OTHERS, str(at)), parameter) for at, parameter in enumerate(self.other_parameters())),
        ]

    def values(self) -> Values:
        """The unknowns' values, attached to the graph. Each Stiefel map is computed once."""
        return {unknown.key: unknown.value() for unknown in self.unknowns()}

    def theta_of(self, values: Values) -> Tensor:
        """Θ, (1 + c + p, Q): a subject's coefficients are (1, covariates, e) · Θ."""
        columns: dict[str, Tensor] = {}
        for part, block in zip(self.parts, self.blocks, strict=True):
            columns[part.name] = part.theta(values, values[FACTOR][block], columns)
        return torch.cat(list(columns.values()), dim=1)

    def inputs_of(self, values: Values) -> Tensor:
        """All that the likelihood depends on, in the order of its gradient: flattened Θ, and the other parameters."""
        others = [value.flatten() for (owner, _), value in values.items() if owner == OTHERS]
        return torch.cat([self.theta_of(values).flatten(), *others])

    @torch.no_grad()
    def theta(self) -> Tensor:
        return self.theta_of(self.values())

    @torch.no_grad()
    def shapes(self) -> Tensor:
        """What one unit of each score adds to a subject's coefficients: (p, Q)."""
        identity = torch.eye(len(self.cholesky)).to(self.cholesky)
        return self.theta_of(self.values() | {FACTOR: identity})[1 + len(self.intensity.effects) :]

    def coefficients(self, events: Events, e: Tensor) -> dict[Part, Tensor]:
        """For each part, those of each subject's curve, (..., n, width), for values of its e, (..., n, p)."""
        fixed = regressors(self.intensity, events).expand(*e.shape[:-1], -1)
        together = torch.cat([fixed, e], dim=-1) @ self.theta()
        return {part: together[..., columns] for part, columns in zip(self.parts, self.columns, strict=True)}

    # The likelihood

    @property
    def closed_form(self) -> bool:
        """Whether the likelihood and its gradient need no automatic differentiation."""
        families = all(part.family.closed_form for part in self.responses)
        return families and next(self.latent.parameters(), None) is None

    @property
    def mixed(self) -> int:
        """How many Gaussians the score distribution mixes."""
        return len(self.latent(self.free.new_zeros(2))[0])

    def log_prob(self, events: Events) -> Tensor:
        """Each subject's log marginal density, with every constant, by Laplace's method: (subjects,).

        It can be differentiated once, exactly. The subjects are in the order of `events.subjects`.
        """
        values = self.values()
        with torch.no_grad():
            batches, theta = self.batches(events), self.theta_of(values).detach()
            solved = [self.laplace(batch, theta).solve() for batch in batches]
        log_prob = gather(batches, [posterior.log_prob for posterior, _ in solved])
        gradients = gather(batches, [gradient for _, gradient in solved])
        return _KnownGradient.apply(self.inputs_of(values), log_prob.detach(), gradients.detach())

    def forward(self, events: Events) -> Tensor:
        return self.log_prob(events)

    def batches(self, events: Events) -> list[Batch]:
        check_events(events)
        return make_batches(self.parts, events, self.mixed)

    def slots(self) -> list[Slot]:
        # L is triangular, so a part sees no e beyond those of its own scores and the earlier parts'.
        places = zip(self.parts, self.columns, self.blocks, strict=True)
        return [Slot(columns, block.stop, part.densities()) for part, columns, block in places]

    def laplace(self, batch: Batch, theta: Tensor) -> Laplace:
        return Laplace(batch, theta, self.slots(), self.latent)

    @torch.no_grad()
    def posterior(self, batches: list[Batch]) -> Posterior:
        """The posterior of e for all subjects, in their order."""
        theta = self.theta()
        return joined(batches, [self.laplace(batch, theta).solve()[0] for batch in batches])


def _labelled(parts: Mapping[str, Part]) -> nn.ModuleList:
    """A list, since the keys of a `ModuleDict` cannot be any text."""
    if not parts or len(set(map(id, parts.values()))) < len(parts):
        raise InputError(f"response must map each name to a Response of its own; got the names {list(parts)}.")
    for label, part in parts.items():
        part.label = label
    return nn.ModuleList(parts.values())


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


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
