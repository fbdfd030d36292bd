"""The shipped contract tests pass classes that are right, and name what is wrong with those that are not."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from examples import Binary, PlainNormal, clinic

import jointpp as jp
from jointpp.testing import check


def changed(base, **methods):
    return type(f"Changed{base.__name__}", (base,), methods)


class Beta(jp.Family):
    def log_density(self, response, predictor):
        a, b = 2 * predictor.sigmoid(), 2 * (-predictor).sigmoid()
        return (a - 1) * response.log() + (b - 1) * (-response).log1p() - a.lgamma() - b.lgamma()

    def mean(self, predictor):
        return predictor.sigmoid()

    def sample(self, predictor, rng):
        return predictor.new_tensor(rng.beta(2 * predictor.sigmoid(), 2 * (-predictor).sigmoid()))


class Cauchy(jp.Family):
    reads = ("scale",)

    def log_density(self, response, predictor, scale):
        return -(math.pi * scale).log() - ((response - predictor) / scale).square().log1p()


class Wave(jp.Basis):
    def __init__(self, domain=(0, 24), pace=0.2):
        super().__init__(domain)
        self.pace = pace

    def evaluate(self, points):
        return torch.stack([(self.pace * points).sin(), points], dim=1)


class Wide(jp.Latent):
    def mixture(self, rank, distance):
        return torch.tensor([0.0, -2.0]), torch.tensor([0.9, 0.1]).log()


class Weight(jp.Part):
    reads = ("weight",)

    def observations(self, events):
        return np.arange(len(events)), events.spans()[:, 1], events.covariates.weight

    def with_values(self, events, values):
        return replace(events, covariates=events.covariates.assign(weight=values))


class Doubled(Wave):
    def __init__(self, domain=(0, 24), pace=0.1):
        super().__init__(domain, 2 * pace)


class Forgetful(PlainNormal):
    def __init__(self, width=1.0):
        super().__init__(width)


class Learning(PlainNormal):
    shrink = 1.0

    def initialise(self, responses):
        self.shrink = 0.5
        return 0.0, 1.0

    def log_density(self, response, predictor):
        return super().log_density(response * self.shrink, predictor * self.shrink) + math.log(self.shrink)


def wrong_second(self, *rows):
    found = jp.Family.forward(self, *rows)
    return found._replace(second=1.01 * found.second)


@pytest.mark.parametrize(
    "module", [Beta(), Cauchy(), jp.Ordinal([0.5, 1, 2.5]), Wave(), Wide(), Weight("weight", Binary())]
)
def test_right_classes_pass_and_are_left_as_they_were(module):
    before = repr(module), {name: tensor.clone() for name, tensor in module.state_dict().items()}
    check(module)
    assert repr(module) == before[0]
    torch.testing.assert_close(module.state_dict(), before[1])


def test_a_part_is_checked_on_the_events_that_are_given():
    events = clinic(30)
    late = changed(Weight, observations=lambda _, events: (events.owner, events.points, events.responses), reads=())
    check(changed(late, with_values=lambda _, events, values: replace(events, responses=values))("again"), events)


BROKEN = [
    (changed(PlainNormal, log_density=lambda self, y, x: PlainNormal.log_density(self, y, x) + 0.01), "to one"),
    (changed(PlainNormal, log_density=lambda self, y, x: PlainNormal.log_density(self, y, x) + self.log_sd), "to one"),
    (changed(jp.Poisson, log_density=lambda _, y, x: y * x - x.exp()), "to one"),
    (changed(PlainNormal, sample=lambda _, x, rng: x + torch.tensor(rng.normal(size=x.shape))), "sample disagrees"),
    (changed(Binary, sample=lambda _, x, rng: torch.bernoulli(x.sigmoid())), "only from the rng"),
    (changed(jp.Poisson, mean=lambda _, x: 1.02 * x.exp()), "mean gives"),
    (changed(jp.Poisson, cdf=lambda self, y, x: jp.Poisson.cdf(self, y - 1, x)), "cdf disagrees"),
    (changed(PlainNormal, forward=wrong_second), "second derivative in the predictor is wrong"),
    (changed(PlainNormal, parameter_gradient=lambda *_: torch.zeros(1).double()), "gradient in response.family.log_sd"),
    (Forgetful, "does not survive saving.*'width'"),
    (Learning, "does not survive saving"),
    (Doubled, "does not survive saving"),
    (changed(Wave, second_derivative=lambda self, x, *_: -self.evaluate(x)), "second derivative of function"),
    (changed(Wave, evaluate=lambda _, x: (x / x.max())[:, None] ** 2), "whatever other points"),
    (lambda: Wave(pace=30.0), "Define breaks"),
    (changed(Wide, mixture=lambda *_: (torch.zeros(2), torch.tensor([0.9, 0.2]).log())), "do not sum to one"),
    (changed(Wide, sample=lambda _, count, rng: np.ones(count)), "disagrees with sample"),
    (changed(Wide, variance=lambda _: torch.ones(())), "variance"),
    (lambda: changed(Weight, with_values=lambda _, events, values: events)("weight"), "with_values was given"),
    (lambda: changed(Weight, observations=lambda _, e: (np.arange(9), np.ones(9), np.arange(9)))("w"), "whichever"),
    (lambda: changed(Weight, reads=())("weight"), "Pass in some that hold its data"),
]


@pytest.mark.parametrize(("make", "message"), BROKEN)
def test_what_is_broken_is_named(make, message):
    with pytest.raises(AssertionError, match=message):
        check(make())


def test_a_class_is_not_an_instance():
    with pytest.raises(jp.InputError, match="instance"):
        check(jp.Poisson)
