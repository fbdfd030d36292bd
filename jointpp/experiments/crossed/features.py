"""A random choice among the features, and the arguments of `fit` that give a model which holds the truth."""

from typing import Any, NamedTuple

import numpy as np

from jointpp.data.events import Events
from jointpp.model import families
from jointpp.model.basis import BSpline, Mesh, Radial
from jointpp.model.latent import StudentT

FAMILIES = (
    "Normal",
    "StudentNoise",
    "Bernoulli",
    "Binomial",
    "Ordinal",
    "Poisson",
    "NegativeBinomial",
    "Gamma",
    "Tweedie",
)
_TERMS_OF_AGE = ("age", "age", "s(age)", "ns(age, 2)", "age + I(age^2)")


class Features(NamedTuple):
    """What one study has. Only combinations that the manual allows are drawn."""

    subjects: int
    family: str
    in_plane: bool
    scheduled: str | None
    rate_scores: int | str
    response_scores: int | str
    second_response: bool
    logged: bool  # whether the response is read with transform="log"
    causes: int
    grouped: bool  # whether terminal events are only known to lie within a tenth of the domain
    late_entry: bool
    gaps: bool
    follows: bool
    memory: tuple[str, ...]
    varying: bool
    mapped: bool
    student: bool
    clustered: bool
    random_centres: bool
    weighted: bool
    terms: str
    mesh: bool
    flares: bool  # whether later visits are planned too, and the others have a shift
    reported: bool  # whether the report is written, which takes longer than all the rest

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Features":
        """Choose the features."""

        def one_of(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        def perhaps(chance: float, is_allowed: Any = True) -> bool:
            return bool(rng.random() < chance and is_allowed)

        in_time, family = perhaps(0.88), one_of("Normal", "Normal", "Normal", *FAMILIES)
        scheduled = one_of(None, "first", "first", "all") if in_time else one_of(None, "all")
        has_rate, causes = scheduled != "all", one_of(0, 0, 1, 1, 2) if in_time else 0
        late_entry = perhaps(0.25, in_time and has_rate)
        of_arm = ["arm + {}", "arm * age"]
        if in_time:
            of_arm += ["arm * t + {}", "arm + s(t, by=arm) + {}" if has_rate else "factor(t) * arm + {}"]
        return cls(
            subjects=int(rng.integers(60, 100)),
            family=family,
            in_plane=not in_time,
            scheduled=scheduled,
            rate_scores=one_of(0, "level", "level", 1) if has_rate else 0,
            response_scores=one_of("level", "level", 1, "line" if in_time else 1),
            second_response=perhaps(0.15),
            logged=perhaps(0.3, family == "Normal"),
            causes=causes,
            grouped=perhaps(0.25, causes),
            late_entry=late_entry,
            gaps=perhaps(0.2, in_time and has_rate),
            follows=perhaps(0.2, has_rate),
            memory=one_of(("gap",), ("last",), ("gap", "last")) if perhaps(0.2, in_time and has_rate) else (),
            varying=perhaps(0.15, not (late_entry and causes)),
            mapped=perhaps(0.25, has_rate or not in_time),
            student=perhaps(0.06),
            clustered=perhaps(0.25),
            random_centres=perhaps(0.25),
            weighted=perhaps(0.25),
            terms=one_of(*of_arm).format(one_of(*_TERMS_OF_AGE)),
            mesh=perhaps(0.3, not in_time),
            flares=perhaps(0.4, scheduled == "first"),
            reported=perhaps(0.12),
        )

    def arguments(self, events: Events) -> dict[str, Any]:
        """Return the arguments of `fit`."""
        extras = {"dose": self.varying, "season": self.mapped, "(1 | centre)": self.random_centres}
        formula = {"response": " + ".join([self.terms, *(term for term, is_used in extras.items() if is_used)])}
        formula |= {} if self.scheduled == "all" else {"intensity": "arm"}
        formula |= {"terminal": "1 + arm"} if self.causes else {}
        family = getattr(families, self.family)()
        surface = Mesh if self.mesh else Radial
        return {
            "components": (self.rate_scores, self.response_scores),
            "formula": formula,
            "basis": surface(events.domain, 12) if self.in_plane else BSpline(events.domain, 1),
            "family": {"y": family} if self.second_response else family,
            "latent": StudentT() if self.student else None,
            "follows": ["y"] if self.follows else False,
            "flares": self.flares,
            "memory": self.memory or None,
            "truncated": self.late_entry and self.causes > 0,
        }

    def __str__(self) -> str:
        chosen = {name: value for name, value in self._asdict().items() if value}
        return ", ".join(name if value is True else f"{name}={value}" for name, value in chosen.items())
