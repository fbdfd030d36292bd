"""The distributions that a response can have, given its linear predictor."""

from jointpp.families.discrete import Bernoulli, NegativeBinomial, Poisson
from jointpp.families.family import Normal

BUILT_IN = (Normal, Bernoulli, Poisson, NegativeBinomial)  # the families that a saved fit may name
