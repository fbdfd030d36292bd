"""Joint models for informative observation times or places and the responses measured at them.

The names in `__all__` are the public interface; the modules they come from are private. They load on first use,
so that the command can answer `--help` without importing torch.
"""

import ctypes
import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jointpp import datasets, plot, testing
    from jointpp.api.fit import Fit, fit, load, select_components
    from jointpp.data.events import Events
    from jointpp.errors import ConvergenceWarning, InputError
    from jointpp.model.basis import Basis, BSpline, Mesh, Radial, TensorBSpline
    from jointpp.model.families.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
    from jointpp.model.families.family import Family, Normal
    from jointpp.model.families.ordinal import Ordinal
    from jointpp.model.families.positive import Gamma, Tweedie
    from jointpp.model.families.student import StudentNoise
    from jointpp.model.joint import JointModel
    from jointpp.model.latent import Gaussian, Latent, StudentT
    from jointpp.model.parts.intensity import Intensity
    from jointpp.model.parts.part import Part
    from jointpp.model.parts.response import Response
    from jointpp.model.simulation.draw import simulate
    from jointpp.model.simulation.known import model_from_curves
    from jointpp.reading.read import read_events

__all__ = [
    "BSpline",
    "Basis",
    "Bernoulli",
    "Binomial",
    "ConvergenceWarning",
    "Events",
    "Family",
    "Fit",
    "Gamma",
    "Gaussian",
    "InputError",
    "Intensity",
    "JointModel",
    "Latent",
    "Mesh",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Part",
    "Poisson",
    "Radial",
    "Response",
    "StudentNoise",
    "StudentT",
    "TensorBSpline",
    "Tweedie",
    "datasets",
    "fit",
    "load",
    "model_from_curves",
    "plot",
    "read_events",
    "select_components",
    "simulate",
    "testing",
]
_HOMES = {
    "data.events": "Events",
    "reading.read": "read_events",
    "errors": "ConvergenceWarning InputError",
    "model.basis": "Basis BSpline Mesh Radial TensorBSpline",
    "model.families": "Bernoulli Binomial Gamma NegativeBinomial Normal Ordinal Poisson StudentNoise Tweedie",
    "model.families.family": "Family",
    "model.parts.part": "Part",
    "model.parts.intensity": "Intensity",
    "model.parts.response": "Response",
    "model.joint": "JointModel",
    "model.latent": "Gaussian Latent StudentT",
    "model.simulation.draw": "simulate",
    "model.simulation.known": "model_from_curves",
    "api.fit": "Fit fit load select_components",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot", "testing"):
        return import_module(f"jointpp.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"jointpp.{home}"), name)
    raise AttributeError(f"module 'jointpp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _keep_torch_to_its_own_blas() -> None:
    """Within a program that has a BLAS, as R has, load torch so that it does not call that one in place of its own.

    Linux would bind torch to the host's routines, which is slow with the reference BLAS and crashes with OpenBLAS.
    """
    if hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "dgemm_"):
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        try:
            import_module("torch")
        finally:
            sys.setdlopenflags(flags)


_keep_torch_to_its_own_blas()
