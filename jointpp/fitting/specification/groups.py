"""The terms that (1 | centre) in a formula asks for."""

import numpy as np

from jointpp.data.cells import as_text
from jointpp.data.covariates import MOST_EFFECTS
from jointpp.errors import InputError
from jointpp.fitting.specification.variables import Variables
from jointpp.formula import FormulaTerm
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.terms.columns import Source
from jointpp.model.terms.derived import Groups
from jointpp.model.terms.effects import Effect, Factor
from jointpp.model.terms.random import RandomIntercepts

_LEAST_GROUPS = 3  # from which a variance can be estimated at all


def random_intercepts(term: FormulaTerm, part: Part, variables: Variables) -> RandomIntercepts:
    """Return an intercept for each group in the data. A group may belong to the subject, or to the visit or place."""
    described = [variables.described(variable) for variable in term.variables]
    groups = Groups(tuple(columns for columns, _, _ in described))
    if groups.is_of_places and not isinstance(part, Response):
        raise InputError(f"The formula of the {part.name} has {term}, but only a response can differ by exact place.")
    of_point = any(map(variables.is_point, term.variables)) and len(described) == variables.events.domain.dimension
    if of_point and not groups.is_of_places:
        raise InputError(f"The formula has {term}, but groups need a column of their own. Read one in varying.")
    keys = groups.keys_at(variables.subjects if groups.source == Source.SUBJECT else variables.visits)
    keys = keys[: len(variables.events.owner)] if groups.is_of_places else keys  # the other sites are random places
    keys = np.unique(keys[~np.isnan(keys).any(1)], axis=0)
    if not _LEAST_GROUPS <= len(keys) <= MOST_EFFECTS:
        raise InputError(
            f"{term} needs between {_LEAST_GROUPS} and {MOST_EFFECTS:,} groups, and the data have {len(keys):,}. "
            "Use a very few as an ordinary category, and very many as the subjects, with components 'level'."
        )
    if groups.source == Source.SUBJECT and len(keys) == len(variables.events) and part.scores.width:
        raise InputError(f"{term} has one group for each subject, so it repeats the components of the {part.name}.")
    texts = [
        [as_text(key) if levels is None else levels[int(key)] for key in column]
        for column, (_, _, levels) in zip(keys.T, described, strict=True)
    ]
    effect, levels = Effect(tuple(map(Factor, term.variables)), "random"), map(":".join, zip(*texts, strict=True))
    groups = Groups(groups.by, tuple(map(tuple, keys.tolist())))
    return RandomIntercepts.of_groups(effect, groups, list(levels), part.spread)
