"""A model that the user built or trained, made ready to be treated as one that `fit` built."""

from copy import deepcopy
from typing import Any

import torch

from jointpp.data.events import Events
from jointpp.errors import InputError, some
from jointpp.fitting.specification.build import check_parts
from jointpp.fitting.specification.effects import add_effects
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import OTHERS, JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.support import Support
from jointpp.model.terms.term import Term

_PAPERS_TERMS = {"mean", "components", "effects"}


def settings_of(model: JointModel, events: Events, smoothing: Any) -> Settings:
    """Return the arguments of `fit` that come nearest to giving this model."""
    if model.fitting is not None:
        request = model.fitting.request
    else:
        formulas = {part.name: " + ".join(f"`{one.name}`" for one in part.covariates) for part in model.parts}
        is_default = not events.maps and events.varying is None
        is_default &= all(part.covariates == events.coding for part in model.parts)
        request = {"formula": None if is_default else formulas, "independent": model.independent}
    return Settings.of(events, model.components, model.basis, smoothing, **request)


def beyond_fit(model: JointModel, events: Events) -> str:
    """Return a clause on what the model has that no arguments of `fit` could give it, or else no text."""
    if any(owner != OTHERS for owner, _ in model.held):
        return "some of its terms or its covariance are frozen"
    has_intensity = events.labels.scheduled != "all" or events.random.any()
    called_for = has_intensity, len(events.labels.responses), len(events.causes)
    if (model.intensity is not None, len(model.responses), len(model.terminals)) != called_for:
        return "it has other parts than these events call for"
    return "" if model.fitting or _is_the_papers(model) else "its terms were put together by hand"


@torch.no_grad()
def adopted(given: JointModel, events: Events, settings: Settings) -> JointModel:
    """Return a copy with the same likelihood, which also knows what `fit` learns of the data as it builds a model."""
    model, held = given.copy(), given.frozen()
    _check_estimable(model)
    check_parts(events, model.parts, settings)
    for part in model.parts:
        family, mean = part.family, part.mean.coefficients.clone()
        part.family = deepcopy(family)  # whose starting values are not wanted
        part.start(events)
        part.family, part.support = family, Support.of(part.observed(events).points, model.basis.domain)
        part.mean.coefficients.copy_(mean)
    # Centring moves a constant between the effects and the mean, which is another model if only the mean is frozen.
    if model.fitting is None and _is_the_papers(model) and not any(name == "mean" for _, name in held):
        model = _centred(model, events, settings)
    model.held = held
    return model.freeze_held()


def _check_estimable(model: JointModel) -> None:
    tensors = [parameter.tensor for parameter in model.declared().values() if parameter.tensor.numel()]
    if not any(tensor.requires_grad for tensor in tensors):
        raise InputError(
            "Every parameter is frozen, so nothing counts as estimated. Call model.requires_grad_() first."
        )
    if not all(tensor.isfinite().all() for tensor in tensors):
        raise InputError("Some of the model's parameters are NaN or infinite. Train it with a lower learning rate.")
    if len(set(map(id, tensors))) < len(tensors):
        raise InputError("Two parts of the model share a parameter. Give each response a family of its own.")


def _is_the_papers(model: JointModel) -> bool:
    return not model.outcomes and not model.terminals and {name for _, name in model.terms} <= _PAPERS_TERMS


def _centred(model: JointModel, events: Events, settings: Settings) -> JointModel:
    """Return the model with its effects built as `fit` builds them, around the average covariates."""
    before = {part: part.each_term()[2:] for part in model.parts}
    for part in model.parts:
        del part.terms[2:]
    add_effects(model.parts, events, settings, {})
    for part, terms in before.items():
        for term in terms:
            _carry_effects(part, term)
    centred = JointModel(model.intensity, model.by_response(model.responses), model.latent, model.independent)
    centred.cholesky.copy_(model.cholesky)
    return centred


def _carry_effects(part: Part, old: Term) -> None:
    new = part.each_term()[2]
    if set(new.effects) != set(old.effects):
        found, wanted = (some((effect.name() for effect in term.effects), 10) for term in (old, new))
        raise InputError(
            f"The {part.name} has the effects {found}, but these events call for {wanted}. Build it with events.coding."
        )
    new.coefficients.copy_(old.coefficients[[old.effects.index(effect) for effect in new.effects]])
    part.mean.coefficients += (old.at_zero(old.coefficients) - new.at_zero(new.coefficients)) * part.basis.one
