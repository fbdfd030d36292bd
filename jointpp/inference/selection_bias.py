"""How much it matters that late entrants had to survive, in a fit that ignored this."""

import numpy as np
import torch

from jointpp.data.events import Events
from jointpp.engine.entry import Entrants
from jointpp.engine.rows import Batch
from jointpp.inference.curves import loadings_at
from jointpp.model.joint import JointModel

_SUBJECTS = 300  # who stand for all, evenly spread over the times of entry


@torch.no_grad()
def survivor_bias(model: JointModel, events: Events) -> float:
    """Return the largest shift that survival from the first entry to a subject's own gives any linked curve.

    It is an average over the subjects, in standard deviations of that curve between subjects.
    """
    linked = {link.source for part in model.terminals for link in part.links}
    if model.truncated or not linked or not np.ptp(entry := events.spans()[:, 0]):
        return 0.0
    chosen = np.argsort(entry)[np.linspace(0, len(entry) - 1, min(len(entry), _SUBJECTS)).astype(int)]
    before_entry = {}
    for part in model.terminals:
        design, weights = part.exposure().until(entry[chosen])
        before_entry[model.parts.index(part)] = design, weights - weights[0]
    regressors = model.regressors(events)[chosen]
    batch = Batch(
        torch.as_tensor(chosen), regressors, [], regressors[:, :0], regressors[:, 0], regressors[0], before_entry
    )
    scores = Entrants(batch, model.theta(), model.slots(), model.latent).mean() / model.latent.variance().sqrt()
    curves = (loadings_at(model, model.part(name), entry[chosen]) for name in linked)
    return max(
        float(((loadings * scores).sum(1).mean().abs() / loadings.norm(dim=1).mean()).nan_to_num(0))
        for loadings in curves
    )
