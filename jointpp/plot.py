"""Pictures of the data and of a fit, one panel each.

Every function draws on `ax`, or on a new figure, and returns the figure. In the plane, `ax` makes room beside it for
maps of the limits. A component is named by its score: "u1". `__all__` has the plots that suit any fit. The others need
memory, a terminal event, covariates or a mesh.
"""

from jointpp.present.plots.answers import calibration as calibration
from jointpp.present.plots.answers import contrasts as contrasts
from jointpp.present.plots.answers import means as means
from jointpp.present.plots.answers import term_tests as term_tests
from jointpp.present.plots.answers import total_effects as total_effects
from jointpp.present.plots.answers import totals as totals
from jointpp.present.plots.association import correlation_surface, correlations, scores
from jointpp.present.plots.comparison import compare_effects as compare_effects
from jointpp.present.plots.comparison import compare_means as compare_means
from jointpp.present.plots.covariates import effect_curve as effect_curve
from jointpp.present.plots.covariates import groups as groups
from jointpp.present.plots.covariates import smooth as smooth
from jointpp.present.plots.curves import component, effect, intensity, response, smoothing
from jointpp.present.plots.data import raster, trajectories
from jointpp.present.plots.diagnostics import counts, normal_residuals, normal_scores, rescaling, residuals
from jointpp.present.plots.follow_up import gap_effect as gap_effect
from jointpp.present.plots.follow_up import survival as survival
from jointpp.present.plots.meshes import mesh as mesh
from jointpp.present.plots.sensitivity import sensitivity as sensitivity
from jointpp.present.plots.subjects import extremes, subject
from jointpp.present.plots.surfaces import covariance_surface as covariance_surface

__all__ = [
    "component",
    "correlation_surface",
    "correlations",
    "counts",
    "effect",
    "extremes",
    "intensity",
    "normal_residuals",
    "normal_scores",
    "raster",
    "rescaling",
    "residuals",
    "response",
    "scores",
    "smoothing",
    "subject",
    "trajectories",
]
