"""The likelihood as the manual states it, a subject at a time. It shares only the curves with the package."""

import numpy as np
import torch
from torch.autograd.functional import hessian, jacobian

NODES, WEIGHTS = np.polynomial.legendre.leggauss(150)


def log_joint(model, events, subject, e):
    """log p(data, e) for Gaussian scores, but for the normal's constant."""
    own, (start, end) = events.select(events.subjects[subject]), events.spans()[subject]
    x = torch.tensor(events.design(events.coding)[subject])
    scores = dict(zip(model.parts, (model.factor() @ e).split([part.components for part in model.parts]), strict=True))
    edges = np.array([start, *own.points, end])
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * ((NODES + 1) / 2) ** 2).ravel()  # dense just after a visit
    weights = torch.tensor((np.diff(edges)[:, None] * (NODES + 1) / 2 * WEIGHTS).ravel())

    def curve(part, times):
        mean, components = part(torch.tensor(times))
        return mean + x @ part.effects + components @ scores[part]

    def log_rate(times):
        return curve(model.intensity, times) + (0 if model.memory is None else remembered(model.memory, own, times))

    def log_hazard(part, times):
        total = curve(part, times)
        for link, size in zip(part.linked, part.links, strict=True):
            source = next(other for other in model.parts if other.name == link.source)
            value = curve(source, times)
            slope = (curve(source, times + 1e-6) - curve(source, times - 1e-6)) / 2e-6
            own_rate = value - model.basis.at(times) @ source.mean
            total = total + size * {"value": value - link.centre, "slope": slope, "rate": own_rate}[link.kind]
        return total

    points = own.points[own.random]
    total = log_rate(points).sum() - weights @ log_rate(nodes).exp() - torch.tensor(len(points) + 1.0).double().lgamma()
    for part, values in zip(model.responses, own.measurements.T, strict=True):
        seen = ~np.isnan(values)
        total = total + part.family.log_density(torch.tensor(values[seen]), curve(part, own.points[seen])).sum()
    for part in model.terminals:
        happened = own.terminal.iloc[0] == part.cause
        total = total + happened * log_hazard(part, np.array([end]))[0] - weights @ log_hazard(part, nodes).exp()
    return total - e @ e / 2


def remembered(memory, own, times):
    """What the gap since the last visit, and the last reading of each response, add to the log rate."""
    gaps = times - np.append(np.nan, own.points)[np.searchsorted(own.points, times)]
    total, unknown = 0, []
    if memory.curve is not None:
        total = memory.curve.design(np.nan_to_num(gaps, nan=memory.curve.median)) @ memory.gap
        unknown.append(np.isnan(gaps))
    for (_, centre, *_), effect, values in zip(memory.readings, memory.last, own.measurements.T, strict=False):
        seen = ~np.isnan(values)
        last = np.append(np.nan, values[seen])[np.searchsorted(own.points[seen], times)]
        total = total + effect * torch.tensor(np.nan_to_num(last - centre))
        unknown.append(np.isnan(last))
    return total + (memory.levels * memory.free) @ torch.tensor(np.array(unknown)).double()


def log_marginal(model, events, subject):
    """Laplace's method. The last Newton step stays on the graph, so that gradients follow the mode."""

    def joint(e):
        return log_joint(model, events, subject, e)

    e = torch.zeros(len(model.score_names), dtype=torch.float64)
    while (step := -torch.linalg.solve(hessian(joint, e), jacobian(joint, e))).norm() > 1e-9:
        e = e + step / max(step.norm(), 1)
    e = e - torch.linalg.solve(hessian(joint, e), jacobian(joint, e, create_graph=True))
    return joint(e) - torch.logdet(-hessian(joint, e, create_graph=True)) / 2
