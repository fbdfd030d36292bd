"""Steps of torch's optimisers in units that suit each parameter, as those of `fit` are."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from jointpp.errors import InputError
from jointpp.model.terms.parameters import Parameter


def scale_steps(optimiser: Optimizer, parameters: Iterable[Parameter]) -> None:
    """Make the optimiser act as if each of these parameters had been divided by its scale."""
    if not isinstance(optimiser, Optimizer) or isinstance(optimiser, torch.optim.LBFGS):
        raise InputError(f"scale_steps needs a first-order optimiser, such as Adam; got {type(optimiser).__name__}.")
    trained = {id(tensor) for group in optimiser.param_groups for tensor in group["params"]}
    scales = {parameter.tensor: parameter.scale for parameter in parameters if id(parameter.tensor) in trained}
    if not scales:
        raise InputError("This optimiser has none of the model's parameters. Build it from model.parameters().")
    before: dict[Tensor, Tensor] = {}

    @torch.no_grad()
    def scale_gradients(*_: Any) -> None:
        for tensor, scale in scales.items():
            before[tensor] = tensor.clone()
            if tensor.grad is not None:
                tensor.grad.mul_(scale)

    @torch.no_grad()
    def scale_changes(*_: Any) -> None:
        for tensor, scale in scales.items():
            tensor.copy_(before[tensor] + scale * (tensor - before[tensor]))

    optimiser.register_step_pre_hook(scale_gradients)
    optimiser.register_step_post_hook(scale_changes)
