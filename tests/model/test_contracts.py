"""What every basis, score distribution and family must do. Built-in parts are found, so a new one is tested too."""

import copy
import pickle

import geotorch
import numpy as np
import pytest
import torch

import jointpp as jp


def built_in(base):
    return [cls for name in jp.__all__ if isinstance(cls := getattr(jp, name), type) and base in cls.__mro__[1:]]


def check_model(make):
    """Shapes, dtype, gradients, the `state_dict` and pickle round trips, and the shared basis."""
    model = make()
    events = jp.simulate(model, 20)
    optimiser = torch.optim.SGD(model.parameters(), lr=1e-3)
    log_prob = model.log_prob(events)
    log_prob.sum().backward()
    assert log_prob.shape == (20,) and log_prob.dtype == torch.float64
    assert all(p.dtype == torch.float64 and p.grad.isfinite().all() for p in model.parameters())
    assert all(p.grad.any() for p in model.parameters() if p.numel())
    optimiser.step()
    restored, copied = make(), copy.deepcopy(model)
    restored.load_state_dict(model.state_dict())
    for other in (restored, copied, pickle.loads(pickle.dumps(model))):
        assert other.intensity.basis is other.response.basis is not model.basis
        torch.testing.assert_close(other.log_prob(events), model.log_prob(events))
    assert sum(isinstance(module, geotorch.Stiefel) for module in model.modules()) == 2


def model_of(basis=None, latent=None, family=None):
    basis = basis or jp.BSpline((0, 1))
    return jp.JointModel(jp.Intensity(basis, 2), jp.Response(basis, 1, family=family), latent)


@pytest.mark.parametrize("cls", built_in(jp.Basis))
def test_basis(cls):
    domain = (0, 2) if cls.dimension == 1 else (0, 0, 2, 1)
    basis = cls(domain)
    nodes, weights = basis.domain.quadrature(basis.cells(1), 7)
    values = basis.at(nodes)
    assert values.shape == (len(nodes), basis.size) and values.dtype == torch.float64
    assert values.numpy().T * weights @ values.numpy() == pytest.approx(np.eye(basis.size), abs=1e-6)
    torch.testing.assert_close(
        basis.whitening.T @ basis.penalty() @ basis.whitening, basis.roughness[1:].diag(), atol=1e-2, rtol=1e-6
    )
    check_model(lambda: model_of(basis=cls(domain)))


@pytest.mark.parametrize("cls", built_in(jp.Latent))
def test_score_distribution(cls):
    latent = cls()
    log_precision, log_weight = latent(torch.zeros(2, dtype=torch.float64))
    assert log_precision.shape == log_weight.shape and log_weight.logsumexp(0).item() == pytest.approx(0, abs=1e-12)
    draws = latent.sample(100_000, np.random.default_rng(0))
    assert np.mean(1 / draws) == pytest.approx(latent.variance().item(), rel=0.02)
    assert jp.Latent.variance(latent).item() == pytest.approx(latent.variance().item(), rel=0.01)
    check_model(lambda: model_of(latent=cls()))


@pytest.mark.parametrize("cls", built_in(jp.Family))
def test_family(cls):
    family, predictor = cls(), torch.linspace(-1, 1, 7, dtype=torch.float64)[None]
    columns = family.any_columns()
    responses = family.sample(predictor.expand(500_000, -1), np.random.default_rng(0), *columns)
    torch.testing.assert_close(responses.mean(0) / family.out_of(columns), family.mean(predictor)[0], atol=0.02, rtol=0)
    inputs = predictor, responses[:1], torch.ones_like(predictor), *columns
    for closed, generic in zip(family(*inputs), jp.Family.forward(family, *inputs), strict=True):
        torch.testing.assert_close(torch.zeros_like(generic) + (0 if closed is None else closed), generic)

    def make():
        model = model_of(family=cls())
        model.response.usual_columns = list(map(float, columns))
        return model

    check_model(make)


def test_parts_must_share_their_basis():
    with pytest.raises(jp.InputError, match="same basis"):
        jp.JointModel(jp.Intensity(jp.BSpline((0, 1)), 1), jp.Response(jp.BSpline((0, 1)), 1))
