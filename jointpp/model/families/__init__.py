"""The distributions that a response can have, given its linear predictor."""

from jointpp.model.families.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from jointpp.model.families.family import Normal
from jointpp.model.families.ordinal import Ordinal
from jointpp.model.families.positive import Gamma, Tweedie
from jointpp.model.families.student import StudentNoise

__all__ = [
    "Bernoulli",
    "Binomial",
    "Gamma",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "StudentNoise",
    "Tweedie",
]
