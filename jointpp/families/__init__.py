"""The distributions that a response can have, given its linear predictor."""

from jointpp.families.discrete import Bernoulli, NegativeBinomial, Poisson
from jointpp.families.family import Normal
from jointpp.families.ordinal import Ordinal
from jointpp.families.positive import Gamma, Tweedie
from jointpp.families.student import StudentNoise

# The families that a saved fit may name.
BUILT_IN = (Normal, Bernoulli, Poisson, NegativeBinomial, Gamma, Tweedie, Ordinal, StudentNoise)
