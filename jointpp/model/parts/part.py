"""A part of the model: some observations, their density given a linear predictor, and the terms of that predictor."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.maps import check_mapped, mapped
from jointpp.engine.rows import Density, Exponential, PartLikelihood
from jointpp.errors import InputError, some
from jointpp.model.basis import Basis
from jointpp.model.basis.base import check_basis
from jointpp.model.families.censoring import Censored, Limit, limits_of
from jointpp.model.families.family import Family, Normal, initialised
from jointpp.model.parts.observations import Observations, check_possible, is_concave, observed_likelihood
from jointpp.model.parts.row_data import subject_column
from jointpp.model.parts.support import Support
from jointpp.model.terms.columns import Columns, Coordinate, NotYetKnown, Sites
from jointpp.model.terms.curves import EffectCurve, Mean
from jointpp.model.terms.derived import AllLevels, NumberAsCategory
from jointpp.model.terms.design import Design, Layout
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.flares import UNPLANNED, Flares
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.link import Link
from jointpp.model.terms.random import RandomIntercepts
from jointpp.model.terms.scores import Scores, scores_term
from jointpp.model.terms.smooth import Smooth
from jointpp.model.terms.term import Block, Names, Term


class Wording(NamedTuple):
    """How to speak of a part in the user's own words."""

    column: str  # what its data are called: "bili"
    outcome: str  # the same, on the scale that is modelled: "log(bili)"
    predictor: str  # what its linear predictor is: "the log odds of ascites"
    mean: str  # what its expected value is, for an axis: "probability of ascites"
    quantity: str  # what a change of the predictor changes: "odds of ascites"
    logged: bool  # whether the predictor is the logarithm of that quantity
    lacking: str = "a group of subjects has no responses, or only ones at or beyond the end of their range"


class Part(nn.Module, ABC):
    """One part of a joint model: values that depend on a subject's scores through a linear predictor.

    The intensity, each response and each terminal event are parts. To add an outcome of your own, write a subclass
    with the method `observations`, and pass an instance to ``fit(parts=[...])``. Its predictor has a constant, the
    covariates and the links. A `formula` for its name replaces the first two.

    Parameters
    ----------
    name : str
        What the outcome is called in the results.
    family : Family, optional
        The outcome's distribution. The default is `Normal`.
    link : str, list or dict, default "value"
        What the outcome depends on at its own point, as for the `link` of `fit`.

    Attributes
    ----------
    reads : tuple of str
        The covariates that hold the outcome. No part takes them for predictors, and subjects who were read without
        them count as not yet observed.
    """

    reads: tuple[str, ...] = ()
    # The attributes that a saved fit holds, beside the arguments of the constructor.
    saved: ClassVar[tuple[str, ...]] = (
        "names",
        "terms",
        "family",
        "spread",
        "support",
        "limits",
        "concave",
        "usual_columns",
        "highest",
    )
    ends_follow_up: ClassVar[bool] = False  # whether its first event is also its last, as a death is
    # How far any fitted subject's curve lies above the typical one: anywhere, or as `record_highest` finds it.
    highest: float | np.ndarray | None = None
    design: Design  # given by the model that the part belongs to

    def __init__(self, name: str, family: Family | None = None, link: Any = "value") -> None:
        super().__init__()
        if not isinstance(family, Family | None):
            raise InputError(f"family must be an instance of a jointpp Family, such as Normal(); got {family!r}.")
        self.names = Names(name, f"mean of {name}")
        self.family, self.link = Normal() if family is None else family, link
        self.terms = nn.ModuleList()  # the mean, the scores, and then any others
        self.spread = 1.0  # how much the predictor typically varies
        self.support: Support | None = None  # None where the data cover the domain
        self.limits: list[Limit] = []  # of detection
        self.concave = self.family.concave  # whether the log density is, at the data
        self.usual_columns: list[float] = []  # a middle value of each column that the family reads

    # What a subclass writes

    @abstractmethod
    def observations(self, events: Events) -> Any:
        """Find this part's data among the events.

        Parameters
        ----------
        events : Events
            The subjects that are being fitted, scored or simulated.

        Returns
        -------
        subjects, points, values : array_like
            For each observation, the position of its subject in ``events.subjects``, its point, and its value. A value
            of NaN is missing.
        """

    def with_values(self, events: Events, values: np.ndarray) -> Events:
        """Return the events with simulated values in place of this part's own. Only simulation needs this method.

        Parameters
        ----------
        events : Events
            The simulated subjects.
        values : numpy.ndarray
            One value for each row that `observations` gives.

        Returns
        -------
        Events
        """
        raise InputError(f"Simulation needs {type(self).__name__}.with_values(events, values). Define it.")

    # The predictor

    def begin_terms(
        self, basis: Basis, components: int | str, covariates: Sequence[Covariate] = (), smooth: bool = True
    ) -> None:
        """Give the part the paper's terms alone: a mean, components, and constant effects of these covariates."""
        check_basis(basis)
        self.covariates = tuple(covariates)
        self.terms = nn.ModuleList([Mean(basis, smooth), scores_term(basis, components, self.names.kind)])
        self.terms.extend([Linear.of_covariates(covariates)] if covariates else [])
        self.to(basis.roughness)

    @property
    def name(self) -> str:
        """The part's name in tables of effects, such as "response[bili]"."""
        return self.names.of(self.names.kind)

    @property
    def mean(self) -> Mean:
        """The term that is the part's mean."""
        return cast(Mean, self.terms[0])

    @property
    def scores(self) -> Scores:
        """The term in which subjects differ, which may have no scores."""
        return cast(Scores, self.terms[1])

    @property
    def links(self) -> list[Link]:
        """The terms that draw on other parts."""
        return [cast(Link, term) for term in self.each_term() if term.source is not None]

    @property
    def effects(self) -> list[Effect]:
        """The coefficients that are reported, in order."""
        return [effect for term in self.each_term() for effect in term.effects]

    @property
    def undetermined(self) -> list[Effect]:
        """The effects that the data cannot estimate."""
        terms = (term for term in self.each_term() if term.effects)
        return [
            effect for term in terms for effect, known in zip(term.effects, term.estimable(), strict=True) if not known
        ]

    @property
    def effect_curves(self) -> dict[str, EffectCurve]:
        """The effects that change smoothly with the point, by the names of their curves."""
        return {term.curve_name(self.names): term for term in self.each_term() if isinstance(term, EffectCurve)}

    @property
    def smooths(self) -> list[Smooth]:
        """The smooth functions of covariates."""
        return [term for term in self.each_term() if isinstance(term, Smooth)]

    @property
    def random_intercepts(self) -> list[RandomIntercepts]:
        """The terms that give each of some groups a random intercept."""
        return [term for term in self.each_term() if isinstance(term, RandomIntercepts)]

    @property
    def flares(self) -> list[Effect]:
        """The shift at unplanned visits and its differences by covariates, if the part has them."""
        return [effect for term in self.each_term() if isinstance(term, Flares) for effect in term.effects]

    def at_unplanned(self, design: Tensor) -> Tensor:
        """Return a design matrix for unplanned visits at the same sites."""
        return design.index_fill(-1, torch.as_tensor(self.design.positions([UNPLANNED])), 1) if self.flares else design

    def variance_of_new_groups(self, design: Tensor) -> Tensor:
        """Return the variance of the visits' or places' random intercepts, at rows that are in no fitted group."""
        variance = design.new_zeros(design.shape[:-1])
        for term in (term for term in self.random_intercepts if term.point):
            variance += term.sd**2 * (1 - design[..., self.design.positions([term.columns])].sum(-1))
        return variance

    @property
    def visit_levels(self) -> NumberAsCategory | None:
        """The factor that the part's formula makes of time, if there is one."""
        factors = (
            factor
            for term in self.each_term()
            if isinstance(term, Linear)
            for side in term.point
            for factor in side.factors
        )
        inner = (factor.columns if isinstance(factor, AllLevels) else factor for factor in factors)
        return next(
            (one for one in inner if isinstance(one, NumberAsCategory) and isinstance(one.columns, Coordinate)), None
        )

    @property
    def basis(self) -> Basis:
        """The basis of the part's curves."""
        return self.mean.basis

    @property
    def components(self) -> int | str:
        """The number of components, or else "level" or "line"."""
        return self.scores.request

    @property
    def score_names(self) -> list[str]:
        """The names of the part's scores."""
        return self.names.scores(self.scores.width)

    def each_term(self) -> list[Term]:
        """Return the terms of the predictor."""
        return cast(list[Term], list(self.terms))

    def variables(self) -> list[Columns]:
        """Return the elementary columns that have an estimated effect on the part's underlying value."""
        sides = (side for block in self._unlinked_blocks() if block.linked for side in (*block.subject, *block.point))
        columns = (side for side in sides if isinstance(side, Columns) and not isinstance(side, NotYetKnown))
        return [variable for side in columns for variable in side.variables()]

    def _unlinked_blocks(self) -> list[Block]:
        """Return the blocks of the terms that draw on no other part."""
        unlinked = [term for term in self.each_term() if term.source is None]
        return [block for term in unlinked for block in term.blocks(term.value(), lambda _: [])]

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the part's curves.

        Parameters
        ----------
        points : torch.Tensor
            Of shape (points,) in time, or (points, 2) in the plane.

        Returns
        -------
        mean : torch.Tensor
            The mean where all covariates are zero, of shape (points,).
        components : torch.Tensor
            Of shape (points, components).
        """
        blocks = [self._unlinked_blocks()]
        layout = Layout(self.basis, blocks, [self.scores])
        curves = layout.table(blocks) @ layout.designs[0].typical(points.detach().cpu().numpy(), average=False).T
        fixed, components = curves.tensor_split([layout.regressors.width])
        return layout.regressors.typical(average=False) @ fixed, components.T

    def column(self, labels: Labels) -> str:
        """Return what the part's data are called, such as a response's column or a cause's value."""
        return self.wording(labels).column

    def wording(self, labels: Labels) -> Wording:
        """Return how to speak of the part, for data with these labels."""
        return self._wording_of(self.name, None)

    def _wording_of(self, column: str, transform: str | None) -> Wording:
        family, outcome = self.family, f"{transform}({column})" if transform else column
        quantity = family.ratio_words.format(column) or (f"(1 + {column})" if transform == "log1p" else column)
        predictor, mean = family.predictor_words.format(outcome), family.mean_words.format(outcome)
        return Wording(column, outcome, predictor, mean, quantity, bool(family.ratio_words or transform))

    # The rows and their density

    def observed(self, events: Events) -> Observations:
        """Return the part's data, checked and in the order of the subjects."""
        unread = any(column not in events.covariates for column in self.reads)
        found: Any = ([], events.points[:0], []) if unread else self.observations(events)
        if isinstance(found, Observations):
            return found
        data = Observations.checked(found, events, self.name)
        columns = tuple(subject_column(events, name)[data.owner] for name in self.family.reads)
        return data._replace(columns=columns, out_of=self.family.out_of(columns))

    def without_later(self, events: Events, known: Events) -> Events:
        """Return the `known` start of these events, less any later value that moved back as its window was cut."""
        whole = self.observed(events)
        early = np.bincount(whole.owner, whole.points <= known.spans()[whole.owner, 1], len(events))
        moved = np.bincount(self.observed(known).owner, minlength=len(events)) > early
        if moved.any() and not self.reads:
            raise InputError(
                f"The part {self.name!r} moves a later value back to history_until, where a forecast would see "
                "it. Give each value a time of its own, or list the covariates that hold the values in `reads`."
            )
        hidden = {name: known.covariates[name].mask(moved) for name in self.reads if moved.any()}
        return replace(known, covariates=known.covariates.assign(**hidden))

    def sites(self, events: Events, data: Observations, design: Design) -> Sites:
        """Return the sites of the part's data, with what this design needs to know there."""
        if not design.of_past:
            return Sites(data.points)
        return design.within(design.spells(events).at(data.owner, data.points, after=True), data.points)

    def exposed_sites(self, events: Events, design: Design) -> Sites:
        """Return a site for each state of knowledge at which the likelihood looks at the predictor."""
        return self.sites(events, self.observed(events), design)

    def seen(self, points: np.ndarray) -> np.ndarray:
        """Return which of these points have data near them. Elsewhere the part's curves are extrapolations."""
        on_maps = mapped(self.design.maps, points)
        return on_maps if self.support is None else on_maps & self.support.contains(points)

    def start(self, events: Events) -> None:
        """Refuse data that the part cannot be fitted to, and set its `spread` and a constant mean."""
        data, name = self.observed(events), self.column(events.labels)
        if not data.too_late and (len(data.values) < 2 or data.readings.min() == data.readings.max()):
            what = f"constant ({data.readings[0]:g})" if len(data.values) else "missing in every row"
            raise InputError(f"The response {name!r} is {what}, so there is nothing to model.")
        if data.too_late:
            raise InputError(
                f"The part {self.name!r} has values from after the end of the subject's window, for the subjects "
                f"{some(events.subjects[list(data.too_late)])}. Give them a later end, or an earlier point."
            )
        if data.sides.all():
            raise InputError(f"Every value of {name!r} is censored. Model it as yes or no.")
        self.family.check_ties(data.values, data.owner, self.scores.width, name)
        level, self.spread = initialised(self.family, *map(self.basis.tensor, (data.values, *data.columns)))
        self.usual_columns = [float(np.quantile(column, 0.5, method="lower")) for column in data.columns]
        check_possible(self.family, data, events, name, 0.0 if self.family.holds else level)
        self.limits = limits_of(data.values, data.sides) if data.sides.any() else []
        self.concave = self.family.concave and is_concave(self.family, data, level, self.spread)
        self.mean.set_level(level)

    def check_maps(self, sites: Sites) -> None:
        """Refuse data at which one of the part's maps has no value, and none was measured."""
        for chart in self.design.maps:
            measured = sites.covariates.get(chart.name)
            points = sites.points if measured is None else sites.points[np.isnan(measured[:, 0])]
            check_mapped([chart], points, f"of the {self.name}", "Extend it, or leave those events out.")

    def densities(self) -> list[Density | Exponential]:
        """Return every density that the part's rows can have, such as one for censored rows."""
        return [self.family, Censored(self.family)] if isinstance(self.family, Normal) else [self.family]

    def row_counts(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        """Return how many rows each subject shares with the others, and how many it has of its own."""
        data = self.observed(events)
        counts, censored = (
            np.bincount(owners, minlength=len(events)) for owners in (data.owner, data.owner[data.sides != 0])
        )
        condensed = np.minimum(counts - censored, self.design.width + 1) + censored
        return 0, condensed if self.family.quadratic else counts

    def likelihood(self, events: Events, groups: list[np.ndarray]) -> Iterator[PartLikelihood]:
        """Yield the part's log-likelihood for each of these groups of subjects."""
        data = self.observed(events)
        if self.family.holds or data.sides.any():
            check_possible(self.family, data, events, self.column(events.labels), 0.0)
        sites = self.sites(events, data, self.design)
        self.check_maps(sites)
        return observed_likelihood(self.family, self.design, data, sites, len(events), groups)
