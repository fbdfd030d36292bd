"""How a broken contract is reported, and the contracts that every extension point has within a model."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import nn

from jointpp.api.storage.objects import Decoder, Encoder
from jointpp.data.domain import as_domain
from jointpp.data.events import Events
from jointpp.fitting.specification.build import requested_model
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import JointModel

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")
SUBJECTS, VISITS = 20, 4  # of the events that are made up
DRAWS = 100_000
STEP = 1e-5  # of a central difference


def require(holds: Any, module: nn.Module, problem: str) -> None:
    """Raise an error that names the module's class and the problem, unless the condition holds."""
    if not holds:
        raise AssertionError(f"{type(module).__name__}: {problem}")


@contextmanager
def running(module: nn.Module, what: str) -> Iterator[None]:
    """Report any error that is raised meanwhile as a broken contract."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except AssertionError:
        raise
    except Exception as error:
        raise AssertionError(f"{type(module).__name__}: {what}. {type(error).__name__}: {error}") from error


def also_nudged(module: Module, check: Callable[[Module], Result]) -> Result:
    """Run a check, and again with other parameters, since a forgotten term often vanishes at the starting values."""
    result, moved, rng = check(module), deepcopy(module), np.random.default_rng(0)
    for tensor in moved.parameters():
        tensor.data += tensor.new_tensor(rng.uniform(0.1, 0.3, tensor.shape))
    if list(moved.parameters()):
        try:
            check(moved)
        except AssertionError as error:
            raise AssertionError(f"{error} This shows once its parameters are moved a little.") from error.__cause__
    return result


def made_up(domain: Any = (0, 1), columns: dict[str, Any] | None = None, **options: Any) -> Events:
    """Return a few subjects with random points. Their responses are normal, unless `columns` has a "response"."""
    domain, rng, owner = as_domain(domain), np.random.default_rng(0), np.arange(SUBJECTS).repeat(VISITS)
    points = pd.DataFrame(domain.sample(len(owner), rng)).add_prefix("axis_")
    table = points.assign(subject=owner + 101, **{"response": rng.standard_normal(len(owner))} | (columns or {}))
    point = list(points) if domain.dimension == 2 else "axis_0"
    return Events.from_frame(table, subject="subject", point=point, response="response", domain=domain, **options)


def check_in_fit(module: nn.Module, events: Events, advice: str = "", **options: Any) -> None:
    """Check the module within the model that `fit` would build with these options."""
    with running(module, f"no model can be built with it{advice}"):
        model = requested_model(events, Settings.of(events, ("level", "level"), **options))
    check_in_model(module, model, events)


def check_in_model(module: nn.Module, model: JointModel, events: Events) -> None:
    """Check that a model which holds the module has the right gradient, and is the same once it has been saved."""
    tensors, rng = [tensor for tensor in model.parameters() if tensor.requires_grad], np.random.default_rng(0)
    for tensor in tensors:
        tensor.data += tensor.new_tensor(rng.normal(0, 0.02, tensor.shape))
    hint = "It must be written with torch's operations, and with torch.where in place of `if` on a tensor"
    with running(module, f"the likelihood cannot be computed with it. {hint}"), torch.enable_grad():
        data = model.prepare(events)
        log_prob = model.log_prob(data)
        require(log_prob.isfinite().all(), module, "the likelihood is not finite with it. Is it smooth, with no kink?")
        log_prob.sum().backward()
    for name, tensor in model.named_parameters():
        if tensor.grad is not None and tensor.numel():
            direction = tensor.new_tensor(rng.standard_normal(tensor.shape))
            found, expected = float((tensor.grad * direction).sum()), _slope(model, data, tensor, direction)
            require(
                abs(found - expected) < 1e-3 * (1 + abs(expected)),
                module,
                f"the likelihood's gradient in {name} is {found:.5g}, but its finite difference is {expected:.5g}.",
            )
    _check_saving(module, model, events)


@torch.no_grad()
def _slope(model: JointModel, data: Any, tensor: torch.Tensor, direction: torch.Tensor) -> float:
    start, values = tensor.clone(), []
    for step in (STEP, -STEP):
        tensor.copy_(start + step * direction)
        values.append(float(model.log_prob(data).sum()))
    tensor.copy_(start)
    return (values[0] - values[1]) / (2 * STEP)


@torch.no_grad()
def _check_saving(module: nn.Module, model: JointModel, events: Events) -> None:
    with running(module, "it does not survive saving"):
        encoder = Encoder()
        document = json.loads(json.dumps(encoder.model(model) | {"objects": encoder.objects}))
        tensors = {name: tensor.clone() for name, tensor in encoder.tensors.items()}
        loaded = Decoder(document["objects"], tensors, list(map(type, model.modules()))).model(document)
        is_same = torch.allclose(loaded.log_prob(events), model.log_prob(events), rtol=1e-7, atol=1e-7)
    require(
        is_same,
        module,
        "it does not survive saving, since the likelihood changes. Keep each argument of the constructor, unchanged, "
        "as an attribute of the same name, and anything that is learnt later as a parameter or a buffer.",
    )
