"""`log_prob` against answers that share no code with it."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import Binary, PlainNormal, follow_up, from_rows
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jointpp as jp
from jointpp.model import batch


def sine(k):
    return lambda x: np.sqrt(2) * np.sin(k * np.pi * x)


def log_density_given_u(events, subject, covariance, u, rate):
    """For the paper's design: the points by Gauss's rule, and the responses as a dense Gaussian given u."""
    x, y = events.points[events.owner == subject], events.responses[events.owner == subject]
    grid, lengths = special.roots_sh_legendre(40)

    def log_intensity(at):
        return np.sin(np.pi * at) + np.log(rate / 1.98) + u @ np.stack([sine(1)(at), sine(2)(at)])

    points = log_intensity(x).sum(1) - np.exp(log_intensity(grid)) @ lengths - special.gammaln(len(x) + 1)
    slope, psi = covariance[2:, :2] @ np.linalg.inv(covariance[:2, :2]), np.stack([sine(1)(x), sine(2)(x)], axis=1)
    spread = psi @ (covariance[2:, 2:] - slope @ covariance[:2, 2:]) @ psi.T + 0.09 * np.eye(len(x))
    return points + stats.multivariate_normal(cov=spread).logpdf(y - 5 * x - u @ (psi @ slope).T)


def brute_force(events, subject, covariance, rate):
    """The log marginal by a grid on u, which is twice laid again around the posterior that it finds."""
    centre, width = np.zeros(2), np.sqrt(np.diag(covariance)[:2]).clip(max=1.5)
    for _ in range(3):
        u = centre + width * np.stack(np.meshgrid(*[np.linspace(-8, 8, 21)] * 2), axis=-1).reshape(-1, 2)
        joint = log_density_given_u(events, subject, covariance, u, rate)
        joint += stats.multivariate_normal(cov=covariance[:2, :2]).logpdf(u)
        value, posterior = special.logsumexp(joint) + np.log(np.prod(width * 0.8)), special.softmax(joint)
        centre = posterior @ u
        width = np.maximum(np.sqrt(posterior @ (u - centre) ** 2), width / 4)
    return value


def test_gaussian_marginal_matches_brute_force():
    model = jp.datasets.paper_model(10)
    events = jp.simulate(model, 8)
    expected = [brute_force(events, at, model.covariance().detach().numpy(), 10) for at in range(8)]
    assert model.log_prob(events).detach().numpy() == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("df", [3, 30])
def test_student_t_marginal_matches_brute_force_for_outliers_too(df):
    model = jp.datasets.paper_model(10, latent=jp.StudentT(df))
    frame = jp.simulate(jp.datasets.paper_model(10), 3, seed=1).to_frame().set_axis(["id", "t", "y"], axis=1)
    frame.loc[frame.id == 2, "y"] += 8 * sine(2)(frame.t)  # over twenty standard deviations out in v2
    crowded = np.random.default_rng(0).beta(2, 2, 60)  # and six times the usual number of events
    events = from_rows([*frame.to_numpy(), *((4, t, 5 * t) for t in crowded), (5, 0.5, 12.0)])
    scale = model.covariance().detach().numpy() * (df - 2) / df
    log_w = np.arange(-10, 3, 0.3 if df < 30 else 0.2)
    log_weights = stats.gamma(df / 2, scale=2 / df).logpdf(np.exp(log_w)) + log_w + np.log(log_w[1] - log_w[0])
    for at, found in enumerate(model.log_prob(events).tolist()):
        given_w = [brute_force(events, at, scale / w, 10) for w in np.exp(log_w)]
        assert found == pytest.approx(special.logsumexp(given_w + log_weights), abs=0.02)


@pytest.mark.parametrize("latent", [jp.Gaussian(), jp.StudentT(3), jp.StudentT(30), jp.StudentT()])
def test_no_exposure_and_no_data_has_marginal_one(latent):
    roster = pd.DataFrame({"id": [1, 2], "end": [0.0, 1.0]})
    events = from_rows([(2, 0.5, 1.0)], subjects=roster, end="end")
    assert jp.datasets.paper_model(latent=latent).log_prob(events)[0].item() == pytest.approx(0, abs=1e-12)


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 6), st.floats(0.1, 50))
def test_window_likelihood_matches_a_constant_rate(a, b, count, rate):
    start, end = sorted((a, b))
    flat = {"mu": lambda x: np.log(rate) + 0 * x, "nu": lambda x: 0 * x}
    model = jp.model_from_curves(jp.BSpline((0, 1)), **flat, covariance=np.zeros((0, 0)), noise_sd=2)
    rows = [(1, start, 1.0), *((1, end, np.nan if at == 0 else 3.0) for at in range(count))]
    frame = pd.DataFrame(rows, columns=["id", "t", "y"]).assign(start=start, end=end, fixed=[True] + [False] * count)
    events = jp.Events.from_frame(
        frame, subject="id", point="t", response="y", domain=(0, 1), start="start", end="end", scheduled="fixed"
    )
    points = count * np.log(rate) - rate * (end - start) - special.gammaln(count + 1)
    assert model.log_prob(events).item() == pytest.approx(points + stats.norm(0, 2).logpdf(frame.y.dropna()).sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"latent": jp.StudentT()}, {"family": Binary()}, {"family": PlainNormal(0.3), "latent": jp.StudentT(4)}],
    ids=["gaussian", "student_t", "binary", "generic_student_t"],
)
def test_gradient_matches_finite_differences(options):
    _, events = follow_up(12, **{key: value for key, value in options.items() if isinstance(value, Binary)})
    model = jp.datasets.paper_model(20, effects={"group": (0.1, 0.2)}, **options)
    generator = torch.Generator().manual_seed(0)
    weights = torch.rand(12, dtype=torch.float64, generator=generator)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=generator)
    events = model.prepare(events)
    (weights @ model.log_prob(events)).backward()
    for name, parameter in model.named_parameters():
        direction, values = torch.randn(parameter.shape, generator=generator, dtype=torch.float64), []
        for step in (1e-5, -2e-5):
            parameter.data += step * direction
            with torch.no_grad():
                values.append((weights @ model.log_prob(events)).item())
        parameter.data += 1e-5 * direction
        assert (parameter.grad * direction).sum().item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5), (
            name
        )


def test_closed_forms_match_the_generic_route():
    closed, events = follow_up(30)
    generic = jp.datasets.paper_model(20, effects={"group": (0.4, -0.5)}, family=PlainNormal(0.3))
    values = [model.log_prob(events) for model in (closed, generic)]
    torch.testing.assert_close(*values)
    for value in values:
        value.sum().backward()
    torch.testing.assert_close(*([parameter.grad for parameter in model.parameters()] for model in (closed, generic)))


def test_batching_does_not_change_the_result(monkeypatch):
    model, events = follow_up(30)
    whole = model.log_prob(events)
    monkeypatch.setattr(batch, "_PADDED", 200)
    assert len(model.batches(events)) > 3
    torch.testing.assert_close(model.log_prob(events), whole)


def test_a_singular_covariance_is_an_ordinary_value(events):
    exact, near = (jp.datasets.paper_model(correlation=r).log_prob(events) for r in (1, 1 - 1e-10))
    torch.testing.assert_close(exact, near, atol=1e-4, rtol=0)


@pytest.mark.parametrize("latent", [jp.Gaussian(), jp.StudentT(df=5)])
def test_plain_adam_raises_the_likelihood_and_keeps_components_orthonormal(events, latent):
    basis = jp.BSpline(events.domain, knots=5)
    model = jp.JointModel(jp.Intensity(basis, 2), jp.Response(basis, 3), latent)
    events = model.prepare(events)
    optimiser, history = torch.optim.Adam(model.parameters(), lr=0.03), []
    for _ in range(6):
        optimiser.zero_grad()
        loss = -model.log_prob(events).mean()
        loss.backward()
        optimiser.step()
        history.append(-loss.item())
    assert np.all(np.diff(history) > 0)
    psi = model.response(torch.linspace(0, 1, 20001, dtype=torch.float64))[1].detach().numpy()
    assert np.trapezoid(psi[:, :, None] * psi[:, None], dx=1 / 20000, axis=0) == pytest.approx(np.eye(3), abs=1e-6)


def test_torch_func_differentiates_the_model():
    model, events = follow_up(6)
    values = dict(model.named_parameters())
    jacobian = torch.func.jacrev(lambda p: torch.func.functional_call(model, p, (events,)))(values)
    model.log_prob(events)[2].backward()
    torch.testing.assert_close(jacobian["cholesky"][2], model.cholesky.grad)
