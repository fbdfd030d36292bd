"""The likelihood as the manual states it, a subject at a time. It shares only the curves with the package."""

import numpy as np
import torch
from torch.autograd.functional import hessian, jacobian

NODES, WEIGHTS = np.polynomial.legendre.leggauss(150)


def log_joint(model, events, subject, e):
    """log p(data, e) for Gaussian scores, but for the normal's constant."""
    return with_hazards(model, events, subject, e)[0]


def with_hazards(model, events, subject, e):
    """That, and for each cause the log of each quadrature node's share of the cumulative hazard."""
    own, (start, end) = events.select(events.subjects[subject]), events.spans()[subject]
    x = torch.tensor(events.design(events.coding)[subject])
    scores = dict(zip(model.parts, (model.factor() @ e).split([part.components for part in model.parts]), strict=True))
    edges = np.array([start, *own.points, end])
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * ((NODES + 1) / 2) ** 2).ravel()  # dense just after a visit
    weights = torch.tensor((np.diff(edges)[:, None] * (NODES + 1) / 2 * WEIGHTS).ravel())

    def curve(part, times):
        mean, components = part(torch.tensor(times))
        return mean + model.basis.at(times) @ (x @ part.effect_rows(part.values())) + components @ scores[part]

    def varying(part, times, side="left"):
        """What the last dose recorded before each time adds, or with side="right" up to it."""
        if part.varying is None:
            return 0
        doses = own.varying.iloc[:, 0].ffill().to_numpy()
        last = torch.tensor(np.append(np.nan, doses)[np.searchsorted(own.points, times, side)])
        unrecorded = part.varying.effects * part.varying.centre[0] + part.varying.levels
        return torch.where(last.isnan(), unrecorded, part.varying.effects * last.nan_to_num())

    def log_rate(times):
        total = curve(model.intensity, times) + varying(model.intensity, times)
        return total + (remembered(model.memory, own, times) if model.memory and model.memory.kinds else 0)

    def log_hazard(part, times):
        total = curve(part, times) + varying(part, times)
        for link, size in zip(part.linked, part.links, strict=True):
            source = next(other for other in model.parts if other.name == link.source)
            value = curve(source, times) + varying(source, times)
            slope = (curve(source, times + 1e-6) - curve(source, times - 1e-6)) / 2e-6
            own_rate = value - model.basis.at(times) @ source.mean
            total = total + size * {"value": value - link.centre, "slope": slope, "rate": own_rate}[link.kind]
        return total

    points = own.points[own.random]
    total = log_rate(points).sum() - weights @ log_rate(nodes).exp() - torch.tensor(len(points) + 1.0).double().lgamma()
    for part, values in zip(model.responses, own.measurements.T, strict=True):
        seen = ~np.isnan(values)
        predictor = curve(part, own.points[seen]) + varying(part, own.points[seen], "right")
        values, sides = torch.tensor(values[seen]), torch.tensor(part.sides(own)[seen])
        density = part.family.log_density(values, predictor)
        if sides.any():
            density = density.where(
                sides == 0, torch.special.ndtr(sides * (predictor - values) / part.family.noise_sd()).log()
            )
        total = total + density.sum()
    hazards = [(log_hazard(part, nodes) + weights.log())[weights > 0] for part in model.terminals]
    for part, hazard in zip(model.terminals, hazards, strict=True):
        happened = own.terminal.iloc[0] == part.cause
        total = total + happened * log_hazard(part, np.array([end]))[0] - hazard.exp().sum()
    return total - e @ e / 2, hazards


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
    curvature, own = -hessian(joint, e, create_graph=True), events.select(events.subjects[subject])
    skewed = any(
        part.sides(own).any() if part.family.quadratic else np.isfinite(part.column(own)).any()
        for part in model.responses
    )
    total = joint(e) - torch.logdet(curvature) / 2 + (next_term(joint, e, curvature.inverse()) if skewed else 0)
    if model.terminals:
        steps = torch.cat([e[None], e + torch.eye(len(e))])
        logs = torch.stack([torch.cat(with_hazards(model, events, subject, step)[1]) for step in steps])
        hazard, slopes = logs[0].exp(), logs[1:] - logs[0]
        v = (slopes * torch.linalg.solve(curvature, slopes)).sum(0)
        missed = hazard @ ((v / 2).exp() - 1 - v / 2)
        total = total - (-3 * hazard @ v).exp() * missed / (1 + 4 * missed)
    return total


def next_term(joint, e, m):
    """Of Laplace's expansion, from the whole tensors of third and fourth derivatives, and then bounded."""

    def derivative(tensor):
        entries = [torch.autograd.grad(entry, e, create_graph=True)[0] for entry in tensor.flatten()]
        return torch.stack(entries).view(*tensor.shape, -1)

    third = derivative(derivative(derivative(joint(e))))
    fourth = derivative(third)
    term = (
        torch.einsum("ijkl,ij,kl", fourth, m, m) / 8
        + torch.einsum("ijk,lmn,ij,kl,mn", third, third, m, m, m) / 8
        + torch.einsum("ijk,lmn,il,jm,kn", third, third, m, m, m) / 12
    )
    return term / (1 + 4 * term.abs())
