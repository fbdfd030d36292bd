"""The model in a user's own loop: offsets, minibatches, and what torch may and may not ask of it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from examples import clinic, follow_up, from_rows, trial_with_everything, unfitted
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import jointpp as jp


def with_deaths():
    events = trial_with_everything(60)
    options = {"family": {"z": jp.Bernoulli()}, "memory": ("gap",), "link": ("value", "slope"), "follows": ("y",)}
    return unfitted(events, (1, {"y": 2, "z": 1}), **options), events.select(events.subjects[:12])


def late_entry():
    events = clinic(12, death=True)
    late = replace(events, windows=np.column_stack([events.spans()[:, 1] / 4, events.spans()[:, 1]]))
    late = late.with_rows(late.points > late.spans()[late.owner, 0])
    return unfitted(late, (0, "line"), truncated=True), late


def heavy_tails():
    events = follow_up(12)[1]
    return unfitted(events, latent=jp.StudentT(), family=jp.StudentNoise()), events


@pytest.fixture(scope="module")
def small():
    model, events = with_deaths()
    return model, events, model.prepare(events), model.log_prob(events).detach()


@pytest.mark.parametrize("make", [with_deaths, late_entry, heavy_tails])
@pytest.mark.parametrize("curves", [False, True])
def test_gradients_in_offsets_match_finite_differences(make, curves):
    (model, events), generator = make(), torch.Generator().manual_seed(0)
    data, shape = model.prepare(events), (len(events), model.basis.size) if curves else (len(events),)
    weights = torch.rand(len(events), generator=generator).double()
    for part in model.parts:
        offset, step = (0.1 * torch.randn(shape, generator=generator).double() for _ in range(2))
        (weights @ model.log_prob(data, {part.name: offset.requires_grad_()})).backward()
        with torch.no_grad():
            above, below = (weights @ model.log_prob(data, {part.name: offset + size * step}) for size in (1e-4, -1e-4))
        assert (offset.grad * step).sum().item() == pytest.approx((above - below).item() / 2e-4, rel=1e-4, abs=1e-6)


@torch.no_grad()
def test_an_offset_acts_as_the_mean_does_and_reaches_linked_parts(small):
    model, events, data, _ = small
    change = torch.linspace(-0.2, 0.2, model.basis.size).double()
    for name in ("intensity", "response[y]", "terminal"):
        for offset, coefficients in ((torch.tensor([0.25]), 0.25 * model.basis.one), (change, change)):
            moved = model.copy()
            moved.part(name).mean.coefficients += coefficients
            found = model.log_prob(data, {name: offset.expand(len(events), -1)})
            torch.testing.assert_close(found, moved.log_prob(data))


@given(st.lists(st.integers(0, 11), min_size=1, max_size=6))
def test_a_minibatch_has_its_subjects_in_the_order_given(small, positions):
    model, _, data, whole = small
    with torch.no_grad():
        torch.testing.assert_close(model.log_prob(data[positions]), whole[positions])


def test_a_minibatch_has_the_gradient_of_its_subjects():
    model, events = late_entry()
    offsets, chosen = torch.linspace(-1, 1, len(events)), [7, 2, 3]
    whole = model.log_prob(events, {"response": offsets})[chosen]
    part = model.log_prob(model.prepare(events)[chosen], {"response": offsets[chosen]})
    tensors = [tensor for tensor in model.parameters() if tensor.numel()]
    torch.testing.assert_close(*(torch.autograd.grad(values.sum(), tensors) for values in (whole, part)))


def test_mistaken_offsets_and_minibatches_are_refused(small):
    model, events, data, _ = small
    for offsets, message in [
        ({"response": torch.zeros(12)}, r"response\[y\]"),
        ({"intensity": torch.zeros(11)}, r"shape \(12,\)"),
        ({"intensity": torch.full((12,), torch.nan)}, "NaN"),
        (torch.zeros(12), "dict by part"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            model.log_prob(events, offsets)
    with pytest.raises(jp.InputError, match="another model"):
        with_deaths()[0].log_prob(data)


def test_first_derivatives_work_every_way_and_others_are_refused():
    model, events = follow_up(8)
    name = "response.family.log_sd"
    start = model.get_parameter(name).detach().clone()

    def total(value):
        return torch.func.functional_call(model, {name: value}, (events,)).sum()

    slope = (total(start + 1e-5) - total(start - 1e-5)).item() / 2e-5
    for first in (
        torch.func.grad(total),
        torch.func.jacrev(total),
        lambda x: torch.autograd.functional.jacobian(total, x),
    ):
        assert first(start).item() == pytest.approx(slope, rel=1e-6)
    for refused in (
        lambda: torch.autograd.functional.hessian(total, start),
        lambda: torch.func.grad(torch.func.grad(total))(start),
        lambda: torch.func.hessian(total)(start),
        lambda: torch.func.jacfwd(total)(start),
        lambda: torch.func.vmap(total)(start.expand(2)),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives in reverse mode"):
            refused()


@pytest.mark.parametrize("move", [nn.Module.float, nn.Module.half, lambda model: model.to("meta")])
def test_another_precision_or_device_is_refused_before_any_harm(small, move):
    model, events, _, before = small
    with pytest.raises(jp.InputError, match="float64 on the CPU"):
        move(model)
    assert torch.equal(model.double().to("cpu").log_prob(events), before)


def test_a_basis_says_that_its_parameters_are_not_trained():
    class Wave(jp.Basis):
        def __init__(self, domain):
            super().__init__(domain)
            self.pace = nn.Parameter(torch.tensor(3.0, dtype=torch.float64))

        def evaluate(self, points):
            return (self.pace * points[:, None]).sin()

    with pytest.warns(UserWarning, match="never trained, so the parameter pace of Wave"):
        assert not Wave((0, 1)).pace.requires_grad


def test_scaled_steps_do_not_depend_on_the_unit_of_time():
    events, found = follow_up(10)[1], []
    for unit in (1, 5000):
        stretched = from_rows({"id": events.owner, "t": unit * events.points, "y": events.responses}, domain=(0, unit))
        model = jp.JointModel(None, jp.Response(jp.BSpline((0, unit)), "line"))
        optimiser = torch.optim.SGD(model.parameters(), lr=0.02)
        model.scale_steps(optimiser)
        for _ in range(4):
            optimiser.zero_grad()
            (loss := -model.log_prob(stretched).mean()).backward()
            optimiser.step()
            found.append(loss.item())
    assert found[:4] == pytest.approx(found[4:]) and found[3] < found[0] - 1
    with pytest.raises(jp.InputError, match="none of the model's"):
        model.copy().scale_steps(optimiser)
