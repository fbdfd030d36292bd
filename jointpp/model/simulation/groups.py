"""New random intercepts for the groups of a simulated study."""

import numpy as np
from torch import Tensor

from jointpp.data.events import Events
from jointpp.model.covariates import new_group_roots
from jointpp.model.joint import JointModel


def with_new_intercepts(model: JointModel, rng: np.random.Generator) -> JointModel:
    """Return the model with the intercept of every group that it knows drawn afresh."""
    model = model.copy() if any(part.random_intercepts for part in model.parts) else model
    for term in (term for part in model.parts for term in part.random_intercepts):
        term.coefficients.data.copy_(model.basis.tensor(rng.normal(0, term.sd, len(term.levels))))
    return model


def shifts_of_unseen_groups(model: JointModel, design: Events, rng: np.random.Generator) -> Tensor:
    """Draw an intercept for each group of subjects that the model does not know. Return what each subject gains."""
    shifts = model.basis.tensor(np.zeros((len(design), model.layout.shape[1])))
    for term, root in new_group_roots(model).items():
        if term.subject:
            is_new = ~model.regressors(design)[:, model.layout.regressors.positions([term.columns])].any(1)
            group = design.covariates.groupby(list(term.effect.columns), observed=True).ngroup().to_numpy()
            shifts += (is_new * shifts.new_tensor(rng.standard_normal(group.max() + 1)[group]))[:, None] * root
    return shifts
