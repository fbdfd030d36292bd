"""The joint model: some parts, whose scores are drawn together."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.data.events import Events, check_events
from jointpp.data.maps import Map, mapped
from jointpp.engine.autograd import KnownGradient, ReverseOnly
from jointpp.engine.laplace import Laplace, Posterior, joined
from jointpp.engine.rows import Batch, Slot, gather
from jointpp.errors import InputError
from jointpp.model.basis import Basis
from jointpp.model.batch import make_batches
from jointpp.model.latent import Gaussian, Latent
from jointpp.model.offsets import offset_coefficients
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.parts.response import Response
from jointpp.model.parts.terminal import Terminal
from jointpp.model.prepared import Prepared
from jointpp.model.smoothing import Smoothing
from jointpp.model.steps import scale_steps
from jointpp.model.terms.design import Layout
from jointpp.model.terms.parameters import Key, Orthonormal, Parameter, Values
from jointpp.model.terms.term import Block, Term
from jointpp.options import check_smoothing

FACTOR = ("scores", "cholesky")  # the key of L
OTHERS = "others"  # owns the parameters of the families and of the score distribution, which do not act through Θ
_PREPARED = 16  # times the usual size of a batch, since a minibatch pays an overhead for each that it draws from


class Fitting(NamedTuple):
    """What a model remembers of the fit that estimated it."""

    request: dict[str, Any]  # the arguments of `fit` that are plain data
    smoothing: dict[str, float]  # by the penalty's name
    chosen_by: str  # how that smoothing was chosen
    size: float  # the effective number of subjects


class JointModel(nn.Module):
    """An intensity and responses, whose scores (u, v) = L e are drawn together.

    L is lower triangular and its diagonal may be zero, so a singular covariance is an ordinary value. A subject's
    curves have the coefficients (1, centred covariates, e) · Θ, where each part owns some columns of Θ.

    Parameters
    ----------
    intensity : Intensity or None
        The process of the points. None stands for points that were all planned.
    response : Response, dict of Response, or None
        The response, or several by name. None stands for events without a measurement.
    latent : Latent, optional
        The distribution of the scores. The default is `Gaussian`.
    independent : bool, default False
        Whether to fix the cross-covariance of u with v at zero.
    outcomes, terminals : sequence of Part, optional
        The user's own parts, and a part for each cause that ends follow-up, as `fit` builds them.
    """

    free: Tensor
    fitting: Fitting | None = None
    held: frozenset[Key] = frozenset()  # what estimation treats as known: that which was `frozen` when it began

    def __init__(
        self,
        intensity: Intensity | None,
        response: Response | Mapping[str, Response] | None,
        latent: Latent | None = None,
        independent: bool = False,
        *,
        outcomes: Sequence[Part] = (),
        terminals: Sequence[Terminal] = (),
    ) -> None:
        super().__init__()
        if not isinstance(latent, Latent | None):
            raise InputError(f"latent must be an instance such as Gaussian() or StudentT(); got {latent!r}.")
        self.intensity = intensity
        self.response = _labelled(response) if isinstance(response, Mapping) else response
        self.further = nn.ModuleList([*outcomes, *terminals])

        # These plain lists only give the same parts by their roles, for quick access.
        single = [] if response is None else [response]
        self.responses = cast(list[Response], list(response.values()) if isinstance(response, Mapping) else single)
        self.outcomes, self.terminals = list(outcomes), list(terminals)
        visits = [] if intensity is None else [intensity]
        self.processes: list[Process] = [*visits, *terminals]
        self.measured: list[Part] = [*self.responses, *outcomes]
        self.parts: list[Part] = [*visits, *self.measured, *terminals]
        if not self.parts or any(part.basis is not self.basis for part in self.parts):
            raise InputError("A model needs an intensity or a response, and both must have the same basis object.")
        self.shaped = [part for part in self.parts if part.scores.learned and part.scores.width]  # with φ or ψ
        self.terms: dict[Key, Term] = {(part.name, term.name): term for part in self.parts for term in part.each_term()}

        with torch.no_grad():
            blocks = self._blocks({key: term.value() for key, term in self.terms.items()})
        self.layout = Layout(self.basis, blocks, [part.scores for part in self.parts])
        for part, design in zip(self.parts, self.layout.designs, strict=True):
            part.design = design

        self.latent = (Gaussian() if latent is None else latent).to(self.basis.roughness)
        # The variances are unequal, so that the components start out in the paper's form.
        sds = [0.5 / size / (k + 1) for part in self.parts for k, size in enumerate(part.scores.sizes())]
        self.cholesky = nn.Parameter(self.basis.tensor(sds).diag())
        self.register_buffer("free", torch.ones_like(self.cholesky.data).tril(), persistent=False)
        self.independent = False
        if independent:
            self.decouple()

    # The parts

    @property
    def basis(self) -> Basis:
        """The basis that all the parts share."""
        return self.parts[0].basis

    @property
    def components(self) -> tuple[Any, Any]:
        """The components of the intensity, and those of the response or a dict of each response's."""
        of_responses = self.by_response([part.components for part in self.responses]) if self.responses else 0
        return 0 if self.intensity is None else self.intensity.components, of_responses

    def by_response(self, values: list[Any]) -> Any:
        """Return the one response's value, a dict of the values if the responses have names, or else None."""
        labelled = dict(zip((part.names.label for part in self.responses), values, strict=True))
        return labelled.get(None, labelled or None)

    @property
    def sequential(self) -> bool:
        """Whether what happens to a subject depends on its past, through memory or because follow-up can end."""
        return any(process.ends_follow_up or process.design.of_past for process in self.processes)

    @property
    def maps(self) -> list[Map]:
        """The maps or calendars that any part depends on."""
        return list(dict.fromkeys(chart for part in self.parts for chart in part.design.maps))

    def grid(self, count: int) -> np.ndarray:
        """Return about this many evenly spread points of the domain, less any at which a map has no value."""
        points = self.basis.domain.grid(count)
        return points[mapped(self.maps, points)]

    @property
    def truncated(self) -> bool:
        """Whether subjects had to survive from the start of the domain in order to enter."""
        return any(part.truncated for part in self.terminals)

    def ended(self, events: Events) -> np.ndarray:
        """Return whether each subject's follow-up ended in one of the model's terminal events."""
        return sum((part.ended(events) for part in self.terminals), np.zeros(len(events))) > 0

    def part(self, name: str) -> Part:
        """Return the part with this name."""
        return next(part for part in self.parts if part.name == name)

    def columns(self, part: Part) -> slice:
        """Return a part's columns of Θ."""
        return self.layout.columns[self.parts.index(part)]

    # The scores

    def places(self, part: Part) -> slice:
        """Return where a part's scores lie among all the scores."""
        return self.layout.scores[self.parts.index(part)]

    @property
    def sides(self) -> tuple[slice, slice]:
        """Where the u and the v lie among the scores."""
        count = 0 if self.intensity is None else self.intensity.scores.width
        return slice(0, count), slice(count, len(self.cholesky))

    @property
    def score_names(self) -> list[str]:
        """The names of the scores, such as "u1" and "v2[bili]"."""
        return [name for part in self.parts for name in part.score_names]

    def score_sizes(self) -> Tensor:
        """Return the root mean square of each score's component over the domain."""
        return self.basis.tensor([size for part in self.parts for size in part.scores.sizes()])

    def score_ranges(self) -> Tensor:
        """Return the standard deviation at which each score would move its curve by the part's typical spread."""
        return self.basis.tensor([part.spread / size for part in self.parts for size in part.scores.sizes()])

    def covariance(self) -> Tensor:
        """Return the covariance of the scores (u, v).

        Returns
        -------
        torch.Tensor
            A square matrix, with the intensity's scores first.
        """
        return self.latent.variance() * self.factor() @ self.factor().T

    def factor(self) -> Tensor:
        """Return L, the lower triangular factor of the scores' scale matrix."""
        return self.cholesky * self.free

    @torch.no_grad()
    def set_factor(self, root: Tensor) -> None:
        """Set L so that L Lᵀ = root rootᵀ, with a non-negative diagonal. The root may be singular."""
        for block in self.sides if self.independent else [slice(None)]:
            upper = torch.linalg.qr(root[block].T, mode="r").R
            self.cholesky[block, block] = upper.T * torch.where(upper.diagonal() < 0, -1, 1)

    def decouple(self) -> None:
        """Fix the cross-covariance at zero, keeping the covariances of u and of v."""
        root = self.factor().detach()
        u, v = self.sides
        self.independent = True
        self.free[v, u] = self.cholesky.data[v, u] = 0
        self.set_factor(root)

    # The parameters

    def copy(self) -> "JointModel":
        """Return a model that can be trained or changed without affecting this one.

        Returns
        -------
        JointModel
            It shares only the basis, which never changes.
        """
        return deepcopy(self, {id(self.basis): self.basis})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Refuse `float()` or `to(device)` before it rounds the basis, which other models may share."""
        _check_kind(fn(torch.zeros(1, dtype=torch.float64)))
        return super()._apply(fn, recurse)

    def frozen(self) -> frozenset[Key]:
        """Return the keys of the parameters that require no gradient."""
        tensors = {key: parameter.tensor for key, parameter in self.declared().items()}
        return frozenset(key for key, tensor in tensors.items() if tensor.numel() and not tensor.requires_grad)

    def freeze_held(self) -> Self:
        """Freeze the parameters that are `held`, and no others."""
        for key, parameter in self.declared().items():
            if parameter.tensor.numel():
                parameter.tensor.requires_grad_(key not in self.held)
        return self

    @contextmanager
    def recording_others(self) -> Iterator[None]:
        """Record gradients in all the `other_parameters` for a while, frozen or not."""
        thawed = [tensor.requires_grad_() for tensor in self.other_parameters() if not tensor.requires_grad]
        try:
            with torch.enable_grad():
                yield
        finally:
            for tensor in thawed:
                tensor.requires_grad_(False)

    def other_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the parts' families, and then those of the score distribution."""
        return list(self._others().values())

    def _others(self) -> dict[Key, nn.Parameter]:
        modules = {part.name: part.family for part in self.parts} | {FACTOR[0]: self.latent}
        return {
            (OTHERS, name): tensor
            for owner, module in modules.items()
            for name, tensor in module.named_parameters(prefix=owner)
        }

    def declared(self) -> dict[Key, Parameter | Orthonormal]:
        """Return everything that is estimated, with its typical range and any penalty."""
        return {
            **{
                (part.name, term.name): term.parameter(part.names, part.spread)
                for part in self.parts
                for term in part.each_term()
            },
            FACTOR: Parameter(self.cholesky, self.score_ranges()[:, None], free=self.free),
            **{key: Parameter(tensor) for key, tensor in self._others().items()},
        }

    def values(self) -> Values:
        """Return the current value of everything that is estimated, attached to the graph."""
        return {key: term.value() for key, term in self.terms.items()} | {FACTOR: self.factor()} | self._others()

    def table(self, values: Values, linked: bool = True) -> tuple[Tensor, Tensor]:
        """Return what one unit of each regressor, and of each score, adds to a subject's coefficients.

        Unless the table is `linked`, each part has only its own terms, and nothing from the other parts.
        """
        if not linked:
            values = values | {key: 0 * values[key] for key, term in self.terms.items() if term.source}
        of_regressors, of_scores = self.layout.table(self._blocks(values)).tensor_split([self.layout.regressors.width])
        return of_regressors, of_scores

    def theta_of(self, values: Values) -> Tensor:
        """Return Θ for these values of the parameters."""
        of_regressors, of_scores = self.table(values)
        return torch.cat([of_regressors, values[FACTOR].T @ of_scores])

    def inputs_of(self, values: Values) -> Tensor:
        """Return all that the likelihood depends on, in the order of its gradient: Θ, and the other parameters."""
        return torch.cat([self.theta_of(values).flatten(), *other_values(values)])

    @torch.no_grad()
    def theta(self) -> Tensor:
        """Return the current Θ."""
        return self.theta_of(self.values())

    @torch.no_grad()
    def shapes(self) -> Tensor:
        """Return what one unit of each score adds to a subject's coefficients: (scores, columns of Θ)."""
        return self.table(self.values())[1]

    def regressors(self, events: Events) -> Tensor:
        """Return a one and the centred covariates of each subject."""
        return self.layout.regressors.of(events.design(self.layout.regressors.covariates))

    def coefficients(self, events: Events, e: Tensor) -> dict[Part, Tensor]:
        """Return each part's coefficients for each subject, (..., n, width), for values of its e, (..., n, p)."""
        return self.by_part(torch.cat([self.regressors(events).expand(*e.shape[:-1], -1), e], dim=-1) @ self.theta())

    def by_part(self, coefficients: Tensor) -> dict[Part, Tensor]:
        """Split a tensor whose last axis has the columns of Θ."""
        return {part: coefficients[..., span] for part, span in zip(self.parts, self.layout.columns, strict=True)}

    def _blocks(self, values: Values) -> list[list[Block]]:
        found: dict[str, list[Block]] = {}

        def predictor_of(name: str) -> list[Block]:
            if name not in found:
                valued = ((term, values[key]) for key, term in self.terms.items() if key[0] == name)
                found[name] = [block for term, value in valued for block in term.blocks(value, predictor_of)]
            return found[name]

        return [predictor_of(part.name) for part in self.parts]

    # The likelihood

    @property
    def gaussians(self) -> int:
        """How many Gaussians the score distribution mixes."""
        return len(self.latent(self.free.new_zeros(2))[0])

    def log_prob(self, events: Events | Prepared, offsets: Mapping[str, Tensor] | None = None) -> Tensor:
        """Compute each subject's log marginal density, with every constant, by Laplace's method.

        Parameters
        ----------
        events : Events, or the result of `prepare`
            The data.
        offsets : dict of torch.Tensor, optional
            What to add to the predictors, by the part's name, such as "intensity", "response[bili]" or "terminal". Each
            has a number for each subject, or a row of ``basis.size`` coefficients c, which adds the curve
            ``basis(points) @ c``. Like a covariate's effect, an offset reaches the parts that are linked to its own.

        Returns
        -------
        torch.Tensor
            One value for each subject. It has exact first derivatives in the parameters and the offsets. Asking for
            second ones raises an error.
        """
        if isinstance(events, Prepared) and events.layout is not self.layout:
            raise InputError("These events were prepared by another model. Call this model's prepare(events).")
        batches = events.batches if isinstance(events, Prepared) else self.batches(events)
        inputs, (rows, columns) = ReverseOnly.apply(self.inputs_of(self.values())), self.layout.shape
        added = inputs.new_zeros(len(events), 0)
        if offsets is not None:
            added = offset_coefficients(self.parts, offsets, len(events))
            batches = [batch._replace(offsets=added.detach()[batch.subjects]) for batch in batches]
        theta, is_recorded = inputs.detach()[: rows * columns].view(rows, columns), torch.is_grad_enabled()
        with torch.no_grad():
            solved = [self.laplace(batch, theta).solve(gradients=is_recorded) for batch in batches]
            log_prob = gather(batches, [posterior.log_prob for posterior, _ in solved])
            if not is_recorded:
                return log_prob
            of_inputs = gather(batches, [one.in_theta(found) for one, (_, found) in zip(batches, solved, strict=True)])
            of_added = gather(batches, [found[:, : added.shape[1]] for _, found in solved])
        return KnownGradient.apply(log_prob.detach(), inputs, added, of_inputs.detach(), of_added.detach())

    def forward(self, events: Events | Prepared, offsets: Mapping[str, Tensor] | None = None) -> Tensor:
        """Return `log_prob` of the events."""
        return self.log_prob(events, offsets)

    def prepare(self, events: Events) -> Prepared:
        """Compute, once, all that the likelihood needs of some events apart from the parameters.

        Parameters
        ----------
        events : Events
            The data.

        Returns
        -------
        Prepared
            What `log_prob` takes in place of the events, for this model and its `copy`. Indexing it with positions in
            ``events.subjects`` gives a minibatch, in the order of those positions.
        """
        return Prepared(self.batches(events, _PREPARED), self.layout)

    def penalty(self, smoothing: Sequence[Any]) -> Tensor:
        """Compute the roughness penalty.

        At the same smoothing, `fit` minimises ``-model.log_prob(events).mean() + model.penalty(smoothing)``, where the
        mean is weighted by any sampling weights.

        Parameters
        ----------
        smoothing : four numbers
            The paper's ξ for μ, φ, ν and ψ, as `fit` takes them. A model from `fit` may have further penalties, as for
            ``s(age)`` or a link. Those keep the weights that they had in that fit.

        Returns
        -------
        torch.Tensor
            A scalar, attached to the graph.
        """
        if isinstance(smoothing, str):
            raise InputError(f"A penalty needs four numbers, such as a fit's smoothing; got {smoothing!r}.")
        by_name, size = self.smoothing_by_name(smoothing), self.fitting.size if self.fitting else math.inf
        return self.weighted_penalty(by_name, size)

    def scale_steps(self, optimiser: torch.optim.Optimizer) -> None:
        """Make an optimiser step in each parameter's typical range, so that one learning rate suits any units.

        Call it once, before the first step.

        Parameters
        ----------
        optimiser : torch.optim.Optimizer
            One that holds this model's parameters, such as Adam. Any others that it holds step as usual.
        """
        scale_steps(optimiser, (one for one in self.declared().values() if isinstance(one, Parameter)))

    def smoothing_by_name(self, smoothing: Any) -> dict[str, float]:
        """Return the weight of each penalty by its name: these four, and for the rest those of the model's fit."""
        given = Smoothing(*check_smoothing(smoothing) or ()).by_name(self)
        return (self.fitting.smoothing if self.fitting else {}) | given

    def weighted_penalty(self, smoothing: Mapping[str, float], size: float) -> Tensor:
        """Return the sum of all the penalties and Normal priors, in a mean over so many subjects."""
        return sum(
            (
                penalty.weight(smoothing, size) * penalty.of(parameter.value())
                for parameter in self.declared().values()
                for penalty in parameter.penalties
            ),
            self.free.new_zeros(()),
        )

    def batches(self, events: Events, larger: int = 1) -> list[Batch]:
        """Return the events as the engine sees them, in batches so many times `larger` than suits the cache."""
        check_events(events)
        for tensor in self.parameters():
            _check_kind(tensor)
        events = events.on(self.basis.domain)
        return make_batches(self.parts, events, self.regressors(events), self.gaussians, larger)

    def slots(self) -> list[Slot]:
        """Return where each part sits in Θ. L is triangular, so a part sees no e beyond the scores that it uses."""
        places = zip(self.parts, self.layout.columns, self.layout.scores_seen, strict=True)
        return [Slot(columns, seen, part.densities(), part.concave) for part, columns, seen in places]

    def laplace(self, batch: Batch, theta: Tensor) -> Laplace:
        """Return Laplace's approximation for one batch at this value of Θ."""
        return Laplace(batch, theta, self.slots(), self.latent)

    @torch.no_grad()
    def posterior(self, batches: list[Batch]) -> Posterior:
        """Return the posterior of e for all subjects, in their order."""
        theta = self.theta()
        return joined(batches, [self.laplace(batch, theta).solve(gradients=False)[0] for batch in batches])


def other_values(values: Values) -> list[Tensor]:
    """Return those of the values that belong to the families and the score distribution, flattened."""
    return [value.flatten() for (owner, _), value in values.items() if owner == OTHERS]


def _check_kind(tensor: Tensor) -> None:
    if tensor.dtype != torch.float64 or tensor.device.type != "cpu":
        raise InputError(
            f"A JointModel works only in float64 on the CPU; got {tensor.dtype} on {tensor.device}. Leave the model as "
            "it is. A network that supplies its offsets may have any precision and any device."
        )


def _labelled(parts: Mapping[str, Part]) -> nn.ModuleList:
    """Give each part its key as a label. The result is a list, since the keys of a `ModuleDict` cannot be any text."""
    if not parts or len(set(map(id, parts.values()))) < len(parts):
        raise InputError(f"response must map each name to a Response of its own; got the names {list(parts)}.")
    for label, part in parts.items():
        part.names = part.names._replace(label=label)
    return nn.ModuleList(parts.values())
