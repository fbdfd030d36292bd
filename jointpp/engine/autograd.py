"""Ties the engine's values to torch's graph, given their first derivatives. Any other derivative is refused."""

from typing import Any, NoReturn

import torch
from torch import Tensor

_SUPPORTED = (
    "log_prob has first derivatives in reverse mode, as from backward(), torch.autograd.grad, torch.func.grad and "
    "torch.func.jacrev."
)


class ReverseOnly(torch.autograd.Function):
    """The identity, which refuses forward mode and `vmap` before the engine meets them."""

    @staticmethod
    def forward(inputs: Tensor) -> Tensor:
        return inputs.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise NotImplementedError(f"{_SUPPORTED} It has none in forward mode, and no second ones.")

    @staticmethod
    def vmap(*_: Any) -> NoReturn:
        raise NotImplementedError(f"{_SUPPORTED} It cannot be mapped over parameters or offsets by vmap. Use a loop.")


class KnownGradient(torch.autograd.Function):
    """The subjects' values, given their gradients in some `shared` inputs and each in its row of the `offsets`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, shared: Tensor, offsets: Tensor, of_shared: Tensor, of_offsets: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        shared, offsets, *gradients = ctx.saved_tensors
        if torch.is_grad_enabled():  # the gradients may be differentiated in turn, and must not pass for constants
            gradients = [_UnknownGradient.apply(gradient, shared, offsets) for gradient in gradients]
        return None, upstream @ gradients[0], upstream[:, None] * gradients[1], None, None


class _UnknownGradient(torch.autograd.Function):
    """A value that depends on the other arguments in a way that is not known."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, shared: Tensor, offsets: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError(f"{_SUPPORTED} It has no second ones. For standard errors, use Fit.from_model.")
