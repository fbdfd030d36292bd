"""The four smoothing parameters that a user gives, and the penalties of a model that they stand for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jointpp.options import each

if TYPE_CHECKING:
    from jointpp.model.joint import JointModel


class Smoothing(NamedTuple):
    """The paper's ξ₁ to ξ₄, in the data's units. With a list of responses, the last two are dicts by response.

    The value for a curve that the model does not have is zero.
    """

    mu: float
    phi: float
    nu: Any
    psi: Any

    @classmethod
    def of(cls, model: "JointModel", by_name: Mapping[str, float]) -> "Smoothing":
        """Pick the four from all the smoothing parameters of a model."""
        nu = model.by_response([by_name.get(part.names.mean, 0.0) for part in model.responses])
        psi = model.by_response([by_name.get(part.names.components, 0.0) for part in model.responses])
        return cls(by_name.get("mu", 0.0), by_name.get("phi", 0.0), nu or 0.0, psi or 0.0)

    def by_name(self, model: "JointModel") -> dict[str, Any]:
        """Return the values by the names of the model's penalties, such as "nu[bili]"."""
        found, labels = {"mu": self.mu, "phi": self.phi}, [part.names.label for part in model.responses]
        of_responses = each("smoothing", self.nu, labels), each("smoothing", self.psi, labels)
        for part, nu, psi in zip(model.responses, *of_responses, strict=True):
            found |= {part.names.mean: nu, part.names.components: psi}
        penalties = {parameter.penalty.name for parameter in model.declared().values() if parameter.penalty}
        return {name: xi for name, xi in found.items() if name in penalties}
