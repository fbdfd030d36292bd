"""The likelihood as the manual states it, a subject at a time. It shares only the curves with the package."""

import math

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
    scores = {part: (model.factor() @ e)[model.places(part)] for part in model.parts}
    edges = np.array([start, *own.points, end])
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * ((NODES + 1) / 2) ** 2).ravel()  # dense just after a visit
    weights = torch.tensor((np.diff(edges)[:, None] * (NODES + 1) / 2 * WEIGHTS).ravel())

    def term(part, name):
        return model.terms.get((part.name, name))

    def curve(part, times):
        mean, components = part(torch.tensor(times))
        total = mean + components @ scores[part] + x @ term(part, "effects").coefficients
        if (departure := term(part, "curve of dose")) is not None:
            total = total + x[0] * (model.basis.at(times) - departure.data_mean)[:, 1:] @ departure.coefficients
        return total

    def varying(part, times, side="left"):
        """What the last dose recorded before each time adds, or with side="right" up to it."""
        if (dose := term(part, "varying")) is None:
            return 0
        doses = own.varying.iloc[:, 0].ffill().to_numpy()
        last = torch.tensor(np.append(np.nan, doses)[np.searchsorted(own.points, times, side)])
        unrecorded = dose.coefficients * dose.point[0].centre[0] + term(part, "unrecorded").value()
        return torch.where(last.isnan(), unrecorded, dose.coefficients * last.nan_to_num())

    def linked(part, times):
        total = 0
        for link in part.links:
            source = model.part(link.source)
            value = curve(source, times) + varying(source, times)
            slope = (curve(source, times + 1e-6) - curve(source, times - 1e-6)) / 2e-6
            own_rate = value - model.basis.at(times) @ source.mean.coefficients
            quantity = {"value": value - link.centre, "slope": slope, "rate": own_rate}[link.kind]
            total = total + link.coefficients * quantity
        return total

    def log_rate(part, times):
        memory = remembered(own, times, *(term(part, name) for name in ("gap", "last", "levels")))
        return curve(part, times) + varying(part, times) + linked(part, times) + memory

    total = -e @ e / 2
    if model.intensity is not None:
        points = own.points[own.random]
        total = total + log_rate(model.intensity, points).sum() - weights @ log_rate(model.intensity, nodes).exp()
        total = total - math.lgamma(len(points) + 1)
    for at, part in enumerate(model.responses):
        seen = ~np.isnan(own.measurements[:, at])
        predictor = curve(part, own.points[seen]) + varying(part, own.points[seen], "right")
        values = torch.tensor(own.measurements[seen, at])
        density = part.family.log_density(values, predictor)
        if own.censoring is not None and (sides := torch.tensor(own.censoring[seen, at])).any():
            beyond = torch.special.ndtr(sides * (predictor - values) / part.family.noise_sd()).log()
            density = density.where(sides == 0, beyond)
        total = total + density.sum()
    hazards = [(log_rate(part, nodes) + weights.log())[weights > 0] for part in model.terminals]
    for part, hazard in zip(model.terminals, hazards, strict=True):
        happened = own.terminal.iloc[0] == part.cause
        total = total + happened * log_rate(part, np.array([end]))[0] - hazard.exp().sum()
    return total, hazards


def curve_of(model, events, subject, e, part, times):
    """One part's whole predictor, on the graph, as the package's own table has it."""
    regressors = torch.cat([model.regressors(events)[subject], e])
    return part.design.typical(times) @ (regressors @ model.theta_of(model.values()))[model.columns(part)]


def remembered(own, times, gap, last, levels):
    """What the gap since the last visit, and the last reading of each response, add to the log rate."""
    if levels is None:
        return 0
    gaps = times - np.append(np.nan, own.points)[np.searchsorted(own.points, times)]
    total, unknown = 0, []
    if gap is not None:
        total = gap.splines.after(np.nan_to_num(gaps, nan=gap.splines.median)) @ gap.coefficients
        unknown.append(np.isnan(gaps))
    for at, values in enumerate(own.measurements.T if last is not None else []):
        seen = ~np.isnan(values)
        reading = np.append(np.nan, values[seen])[np.searchsorted(own.points[seen], times)]
        total = total + last.coefficients[at] * torch.tensor(np.nan_to_num(reading - last.point[at].centre[0]))
        unknown.append(np.isnan(reading))
    return total + levels.value() @ torch.tensor(np.array(unknown)).double()


def log_marginal(model, events, subject):
    """Laplace's method, summed over the precisions at which the package looks."""
    nodes = model.posterior(model.batches(events.select(events.subjects[subject])))
    each = [given_precision(model, events, subject, w) for w in nodes.precision[0]]
    return (torch.stack(each) + nodes.log_weight[0]).logsumexp(0)


def given_precision(model, events, subject, w):
    """The last Newton step stays on the graph, so that gradients follow the mode."""

    def joint(e):
        return log_joint(model, events, subject, e) + (len(e) * w.log() + (1 - w) * e @ e) / 2

    def log_hazards(e):
        return torch.cat([e[:0], *with_hazards(model, events, subject, e)[1]])

    e = torch.zeros(len(model.score_names), dtype=torch.float64)
    while (step := -torch.linalg.solve(hessian(joint, e), jacobian(joint, e))).norm() > 1e-9:
        e = e + step / max(step.norm(), 1)
    e = e - torch.linalg.solve(hessian(joint, e), jacobian(joint, e, create_graph=True))
    curvature, own = -hessian(joint, e, create_graph=True), events.select(events.subjects[subject])
    skewed = any(
        data.sides.any() if part.family.quadratic else len(data.values)
        for part, data in ((part, part.observed(own)) for part in model.responses)
    )
    total = joint(e) - torch.logdet(curvature) / 2
    if skewed or w != 1:
        term = next_term(joint, e, curvature.inverse())
        if model.terminals:
            term = term - next_term(lambda e: -log_hazards(e).exp().sum(), e, curvature.inverse())
        total = total + (term / (1 + 4 * term.abs()) if skewed else w.log().tanh() ** 2 * term.tanh())
    if model.terminals:
        logs = torch.stack([log_hazards(step) for step in torch.cat([e[None], e + torch.eye(len(e))])])
        hazard, slopes = logs[0].exp(), logs[1:] - logs[0]
        v = (slopes * torch.linalg.solve(curvature, slopes)).sum(0)
        missed = hazard @ ((v / 2).exp() - 1 - v / 2)
        total = total - (-3 * hazard @ v).exp() * missed / (1 + 4 * missed)
        total = total - ((missed - 0.25).relu() ** 2).log1p() / 4
    return total


def next_term(joint, e, m):
    """Of Laplace's expansion, from the whole tensors of third and fourth derivatives."""

    def derivative(tensor):
        entries = [torch.autograd.grad(entry, e, create_graph=True)[0] for entry in tensor.flatten()]
        return torch.stack(entries).view(*tensor.shape, -1)

    third = derivative(derivative(derivative(joint(e))))
    fourth = derivative(third)
    return (
        torch.einsum("ijkl,ij,kl", fourth, m, m) / 8
        + torch.einsum("ijk,lmn,ij,kl,mn", third, third, m, m, m) / 8
        + torch.einsum("ijk,lmn,il,jm,kn", third, third, m, m, m) / 12
    )
