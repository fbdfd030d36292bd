"""What every basis, score distribution and family must do. Built-in parts are found, so a new one is tested too."""

import copy
import pickle

import geotorch
import numpy as np
import pytest
import torch

import jointpp as jp
from jointpp.testing import check


def built_in(base):
    return [cls for name in jp.__all__ if isinstance(cls := getattr(jp, name), type) and base in cls.__mro__[1:]]


def test_a_model_is_an_ordinary_module():
    def make():
        basis = jp.BSpline((0, 1))
        return jp.JointModel(jp.Intensity(basis, 2), jp.Response(basis, 1), jp.StudentT())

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


@pytest.mark.parametrize("cls", built_in(jp.Basis))
def test_basis(cls):
    basis = cls((0, 2) if cls.dimension == 1 else (0, 0, 2, 1))
    check(basis)
    nodes, weights = basis.domain.quadrature(basis.cells(1), 7)
    values = basis.at(nodes).numpy()
    assert values.T * weights @ values == pytest.approx(np.eye(basis.size), abs=1e-6)


@pytest.mark.parametrize("cls", built_in(jp.Latent) + built_in(jp.Family))
def test_score_distributions_and_families(cls):
    check(cls())


@pytest.mark.parametrize("cls", built_in(jp.Part))
def test_parts(cls):
    check(cls(jp.BSpline((0, 1), 2), 2))


def test_parts_must_share_their_basis():
    with pytest.raises(jp.InputError, match="same basis"):
        jp.JointModel(jp.Intensity(jp.BSpline((0, 1)), 1), jp.Response(jp.BSpline((0, 1)), 1))
