"""The tag under which each of our classes is saved. A tag, and the names of its arguments, are part of the format.

A class may be renamed or moved freely. To change its arguments, raise the format's version and add a migration.
"""

from torch import Tensor

from jointpp.data.covariates import Covariate, Grouping
from jointpp.data.domain.interval import Interval
from jointpp.data.domain.region import Region
from jointpp.data.labels import Labels
from jointpp.data.maps import Map
from jointpp.data.schedules import Schedule
from jointpp.engine.rows import Density, Exponential, Hazard
from jointpp.formula import Variable
from jointpp.inference.checks.table import Verdict
from jointpp.inference.constancy import Constancy
from jointpp.inference.covariance import Covariances
from jointpp.inference.freedom import Freedom
from jointpp.inference.independence import IndependenceTest
from jointpp.inference.rivals import Analysis
from jointpp.inference.separation import Separated, Separation
from jointpp.inference.term_tests import Test
from jointpp.model import basis, families, latent
from jointpp.model.families.censoring import Limit
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.response import Response
from jointpp.model.parts.support import Support
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms import columns, curves, derived, effects, flares, linear, link, memory, scores, smooth
from jointpp.model.terms.random import RandomIntercepts
from jointpp.model.terms.term import Names
from jointpp.questions.cohort import Cohort, Members, Variation
from jointpp.questions.record import Record, Step


class _HazardWithoutCrossTerms(Hazard):
    def in_series(self, third: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return 0 * third, 0 * third, 0 * third


class EarlyTerminal(Terminal):
    """A hazard from formats 1 and 2, whose fits left it out of the next term of Laplace's expansion."""

    def densities(self) -> list[Density | Exponential]:
        return [_HazardWithoutCrossTerms(self.fades), *super().densities()[1:]]


CLASSES: dict[str, type] = {
    "Interval": Interval,
    "Region": Region,
    "Covariate": Covariate,
    "Grouping": Grouping,
    "Schedule": Schedule,
    "Map": Map,
    "Labels": Labels,
    "BSpline": basis.BSpline,
    "Mesh": basis.Mesh,
    "Radial": basis.Radial,
    "TensorBSpline": basis.TensorBSpline,
    "Gaussian": latent.Gaussian,
    "StudentT": latent.StudentT,
    "Normal": families.Normal,
    "Bernoulli": families.Bernoulli,
    "Binomial": families.Binomial,
    "Poisson": families.Poisson,
    "NegativeBinomial": families.NegativeBinomial,
    "Gamma": families.Gamma,
    "Tweedie": families.Tweedie,
    "Ordinal": families.Ordinal,
    "StudentNoise": families.StudentNoise,
    "Limit": Limit,
    "Intensity": Intensity,
    "Response": Response,
    "Terminal": Terminal,
    "EarlyTerminal": EarlyTerminal,
    "Names": Names,
    "Support": Support,
    "Mean": curves.Mean,
    "EffectCurve": curves.EffectCurve,
    "Components": scores.Components,
    "FixedShapes": scores.FixedShapes,
    "Linear": linear.Linear,
    "Levels": linear.Levels,
    "Offset": linear.Offset,
    "Smooth": smooth.Smooth,
    "RandomIntercepts": RandomIntercepts,
    "Flares": flares.Flares,
    "Link": link.Link,
    "GapCurve": memory.GapCurve,
    "Constant": columns.Constant,
    "BasisFunctions": columns.BasisFunctions,
    "Coordinate": columns.Coordinate,
    "CovariateColumns": columns.CovariateColumns,
    "MapColumns": columns.MapColumns,
    "Product": columns.Product,
    "NotYetKnown": columns.NotYetKnown,
    "Transformed": derived.Transformed,
    "Power": derived.Power,
    "NaturalSpline": derived.NaturalSpline,
    "NumberAsCategory": derived.NumberAsCategory,
    "Groups": derived.Groups,
    "Combined": derived.Combined,
    "AllLevels": derived.AllLevels,
    "Picked": derived.Picked,
    "PerUnit": derived.PerUnit,
    "Splines": derived.Splines,
    "Unplanned": flares.Unplanned,
    "Gap": memory.Gap,
    "LastReading": memory.LastReading,
    "GapSpline": memory.GapSpline,
    "Variable": Variable,
    "Factor": effects.Factor,
    "Effect": effects.Effect,
    "Record": Record,
    "Step": Step,
    "Verdict": Verdict,
    "Test": Test,
    "IndependenceTest": IndependenceTest,
    "Constancy": Constancy,
    "Analysis": Analysis,
    "Covariances": Covariances,
    "Freedom": Freedom,
    "Separation": Separation,
    "Separated": Separated,
    "Cohort": Cohort,
    "Members": Members,
    "Variation": Variation,
}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
