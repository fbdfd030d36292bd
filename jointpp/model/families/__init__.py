"""The distributions that a response can have, given its linear predictor."""

from jointpp.model.families.discrete import Bernoulli, NegativeBinomial, Poisson
from jointpp.model.families.family import Normal
from jointpp.model.families.ordinal import Ordinal
from jointpp.model.families.positive import Gamma, Tweedie
from jointpp.model.families.student import StudentNoise

# The families that a saved fit may name.
BUILT_IN = (Normal, Bernoulli, Poisson, NegativeBinomial, Gamma, Tweedie, Ordinal, StudentNoise)
