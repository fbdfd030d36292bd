"""From a model that a user built, trained or partly froze to a fit."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from examples import follow_up, report_text, whole

import jointpp as jp

SMOOTHING, BASIS = (1e-4, 1e-4, 1e-4, 1e-4), jp.BSpline((0, 1), 1)


@pytest.fixture(scope="module")
def events():
    return follow_up(150)[1]


@pytest.fixture(scope="module")
def fit(events):
    return jp.fit(events, (1, 2), basis=BASIS, smoothing=SMOOTHING, starts=1)


def by_hand(events):
    return jp.JointModel(jp.Intensity(BASIS, 1, events.coding), jp.Response(BASIS, 2, events.coding))


def assert_agree(found, expected, errors):
    """The estimates and the curves lie within so many standard errors, and the errors are as close."""
    ours, theirs = found.intervals(), expected.intervals()
    assert ((ours.estimate - theirs.estimate) / theirs.se).abs().max(skipna=False) < errors
    np.testing.assert_allclose(ours.se, theirs.se, rtol=errors / 2)
    ours, theirs = (one.bands([0.2, 0.5, 0.8]) for one in (found, expected))
    for curve in ("mu", "nu"):
        assert ((ours[curve] - theirs[curve]).abs() < errors * (theirs[f"{curve}_upper"] - theirs[curve]) / 1.96).all()


def test_without_polish_the_likelihood_is_that_of_the_model_as_it_came(events):
    model = by_hand(events)
    for tensor in model.parameters():
        tensor.data += 0.1 * torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0))
    with pytest.warns(jp.ConvergenceWarning, match="polish=True"):
        found = jp.Fit.from_model(model, events, SMOOTHING, polish=False)
    assert found.log_likelihood == pytest.approx(model.log_prob(events).sum().item())


def test_a_polished_model_is_a_whole_fit(events, fit, tmp_path):
    model = by_hand(events)
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    polished = jp.Fit.from_model(model, events, SMOOTHING)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert_agree(polished, fit, 0.01)
    loss = polished.model.penalty(SMOOTHING) - polished.model.log_prob(events).mean()
    assert -loss.item() == pytest.approx(fit.objective, abs=1e-5)
    whole(polished, tmp_path, [0.5])
    assert "group" in report_text(polished, tmp_path)
    assert polished.refit().objective == pytest.approx(fit.objective, abs=1e-5)


def test_an_unpolished_model_says_how_far_it_is_from_the_maximum(events, fit):
    model, effect = fit.model.copy(), fit.effects.loc["response", "group"]
    model.terms["response", "effects"].coefficients.data += 2 * effect.se
    with pytest.warns(jp.ConvergenceWarning, match="below the maximum"):
        moved = jp.Fit.from_model(model, events, polish=False)
    assert moved.effects.estimate["response", "group"] == pytest.approx(effect.estimate + 2 * effect.se)
    gap = len(events) * (fit.objective - moved.objective)
    assert not moved.converged and gap > 1.5 and f"{gap:.2g} below" in moved.notes[-1]


def test_a_fit_with_links_comes_back_from_its_model(dying):
    again = jp.Fit.from_model(dying.model, dying.events, polish=False)
    assert again.converged and again.objective == pytest.approx(dying.objective)
    pd.testing.assert_frame_equal(again.intervals(), dying.intervals(), rtol=1e-3)


def test_a_frozen_parameter_of_a_family_is_the_same_as_a_constant(events, tmp_path):
    class Known(jp.Family):
        def log_density(self, response, predictor):
            return -(((response - predictor) / 0.4) ** 2) / 2 - math.log(0.4 * math.sqrt(2 * math.pi))

    family = jp.Normal().requires_grad_(False)
    family.log_sd.fill_(math.log(0.4))
    frozen, known = (
        jp.fit(events, (1, 1), basis=BASIS, smoothing=SMOOTHING, family=one, starts=1) for one in (family, Known())
    )
    assert frozen.aic == pytest.approx(known.aic, abs=0.01) and "response.log_sd" in frozen.notes[-1]
    pd.testing.assert_frame_equal(frozen.effects, known.effects, rtol=0.01, atol=1e-4)
    loaded = jp.load(frozen.save(tmp_path / "fit"), events=events)
    assert loaded.intervals().se["parameter", "noise_sd"] == 0 and loaded.refit().noise_sd == pytest.approx(0.4)


@pytest.mark.parametrize("name", ["cholesky", "response.terms.0", "response.terms.1", "intensity.terms.2"])
def test_frozen_parameters_stay_and_the_rest_reach_their_maximum(events, fit, name):
    model, generator = fit.model.copy(), torch.Generator().manual_seed(0)
    (tensor,) = (tensor for key, tensor in model.named_parameters() if key.startswith(name))
    tensor.data += 0.03 * torch.randn(tensor.shape, generator=generator)
    tensor.requires_grad_(False)
    found = jp.Fit.from_model(model, events, SMOOTHING)
    (key,) = model.frozen()
    if name == "cholesky":  # the paper's form turns each part's scores and its components together
        torch.testing.assert_close(*(torch.linalg.eigvalsh(one.covariance()) for one in (found.model, model)))
    elif name == "response.terms.1":
        torch.testing.assert_close(*(one.values()[key] @ one.values()[key].T for one in (found.model, model)))
    else:
        torch.testing.assert_close(found.model.values()[key], model.values()[key])
    (found.model.penalty(SMOOTHING) - found.model.log_prob(events).mean()).backward()
    assert max(one.grad.abs().max() for one in found.model.parameters() if one.requires_grad) < 2e-3
    assert found.converged and found.objective < fit.objective and found.intervals().se.notna().all()
    with pytest.raises(jp.InputError, match="frozen"):
        found.refit()


def test_models_that_cannot_be_fits_are_refused(events):
    broken = by_hand(events)
    broken.cholesky.data[0, 0] = math.nan
    for model, options, message in [
        (by_hand(events).requires_grad_(False), {}, "Every parameter is frozen"),
        (broken, {}, "NaN"),
        (by_hand(events), {"smoothing": "cv"}, "four numbers"),
        (BASIS, {}, "must be a JointModel"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.Fit.from_model(model, events, **options)
