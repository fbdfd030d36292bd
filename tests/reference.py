"""The likelihood as the manual states it, a subject at a time.

It takes from the package only the coefficients, the basis functions, the families and where each column is centred.
A predictor is a matrix with a row for each point: its first column is the fixed part, and the others multiply e.
"""

import math

import numpy as np
import pandas as pd
import shapely
import torch
from scipy.special import roots_sh_legendre
from torch.autograd.functional import hessian, jacobian
from torch.nn.functional import pad

from jointpp.model.terms.curves import EffectCurve
from jointpp.model.terms.linear import Linear, Offset
from jointpp.model.terms.smooth import Smooth

MEMORY = "gap", "last", "levels"


class PlainLikelihood:
    """One subject's likelihood.

    `columns(covariates, points, recorded)` gives each effect's column by its name, from the subject's covariates and
    the last `recorded` value of its varying covariate. For a smooth it gives the argument and a multiplier.
    The columns may jump at the `breaks`, which in the plane serve for both coordinates.
    """

    def __init__(self, model, events, subject, columns, breaks=()):
        self.model, self.data, self.columns = model, events.select(events.subjects[subject]), columns
        self.breaks = np.array(breaks)
        data = self.data
        self.gaps = np.empty((0, 2)) if data.gaps is None else data.gaps.to_numpy()
        self.changes = np.empty(0) if data.changes is None else data.changes.index.get_level_values(1).to_numpy()
        self.is_vague = data.last_seen is not None and (data.last_seen.notna() & data.terminal.notna()).item()
        self.interval = np.linspace(data.last_seen.item(), data.spans()[0, 1], 3) if self.is_vague else np.empty(0)
        nodes, weights = self.quadrature()
        self.at_events, self.constant = [], 0  # the log rates where something happened, and the factorial
        self.on_nodes = {}  # the log of each node's share of a cumulative rate
        for part in (*([model.intensity] if model.intensity else []), *model.terminals):
            if part is model.intensity:
                points = self.data.points[self.data.random]
                self.constant = -math.lgamma(len(points) + 1)
            else:
                points = self.data.spans()[(self.data.terminal == part.cause).to_numpy(), 1]
            self.on_nodes[part] = logs = self.log_rate(part, nodes) + self.fixed(np.log(weights))
            if part is model.intensity or not self.is_vague:
                self.at_events += [self.log_rate(part, points)] if len(points) else []
                continue
            last_seen, middle, _ = self.interval
            self.on_nodes[part] = logs[nodes < (last_seen if len(points) else middle)]
            if len(points):  # Jensen's bound on the log of the interval's hazard, for shares in proportion to time
                shares = weights[nodes > last_seen] / weights[nodes > last_seen].sum()
                self.within = torch.tensor(shares) @ (logs[nodes > last_seen] - self.fixed(np.log(shares)))
        self.seen = dict(zip(model.responses, ~np.isnan(self.data.measurements.T), strict=True))
        self.at_visits = {
            part: self.curve(part, self.data.points[seen], self.recorded(self.data.points, "right")[seen], offsets=True)
            for part, seen in self.seen.items()
        }

    # The predictors

    def quadrature(self):
        """Gauss's rule between visits and breaks, with nodes dense just after each, or over a rectangular window."""
        if self.data.points.ndim == 1:
            (start, end), (x, w) = self.data.spans()[0], gauss(np.array([0, 1]), 150)
            others = *self.gaps.ravel(), *self.changes, *self.interval
            edges = np.unique([start, *self.data.points, *others, *self.breaks.clip(start, end), end])
            nodes = (edges[:-1, None] + np.outer(np.diff(edges), x**2)).ravel()
            at_risk = ~((self.gaps[:, :1] < nodes) & (nodes < self.gaps[:, 1:])).any(0)
            return nodes[at_risk], np.outer(np.diff(edges), 2 * x * w).ravel()[at_risk]
        window = self.data.domain.geometry if self.data.windows is None else self.data.windows[0]
        (x, x_weights), (y, y_weights) = (
            gauss(np.unique([low, *self.breaks.clip(low, high), high]), 16)
            for low, high in shapely.bounds(window).reshape(2, 2).T
        )
        return np.column_stack([x.repeat(len(y)), np.tile(y, len(x))]), np.outer(x_weights, y_weights).ravel()

    def fixed(self, values):
        return pad(torch.as_tensor(values)[:, None], (0, len(self.model.score_names)))

    def recorded(self, points, side="left"):
        """The varying covariate as last recorded before each time, or with side="right" up to it."""
        if self.data.varying is None or (points.ndim == 2 and side == "left"):
            return np.full(len(points), np.nan)
        values = self.data.varying.iloc[:, 0]
        if points.ndim == 2:
            return values.to_numpy()
        values = values.set_axis(self.data.points)
        if self.data.changes is not None:
            values = pd.concat([values, self.data.changes.iloc[:, 0].set_axis(self.changes)]).sort_index()
        return np.append(np.nan, values.ffill())[np.searchsorted(values.index, points, side)]

    def mean(self, part, points):
        functions = self.model.basis.at(points)[:, : len(part.mean.coefficients)]
        return self.fixed(functions @ part.mean.coefficients)

    def curve(self, part, points, recorded, offsets=False):
        """The mean, the subject's own components and the terms of the formula."""
        columns = self.columns(self.data.covariates.iloc[0], points, recorded)

        def column(name):
            return torch.tensor(columns[name] + np.zeros(len(points)))

        total = self.mean(part, points) + pad(
            part.scores.at(points) @ self.model.factor()[self.model.places(part)], (1, 0)
        )
        for term in (term for term in part.terms if term.name not in MEMORY):
            centred = term.at_zero(term.coefficients) if isinstance(term, Linear | Offset) else 0
            if isinstance(term, Smooth):
                spline, (argument, by) = term.splines.spline, columns[term.name]
                functions = spline.at(np.clip(argument + np.zeros(len(points)), *spline.domain.bounds[0]))[:, 1:]
                added = by * (functions - torch.tensor(term.splines.centre, dtype=torch.float64)) @ term.coefficients
            elif isinstance(term, Linear):
                values = torch.stack([column(effect.name()) for effect in term.effects], dim=1)
                added = (values.nan_to_num() @ term.coefficients).where(~values.isnan().any(1), -centred)
            elif isinstance(term, EffectCurve):
                functions = (self.model.basis.at(points) - term.data_mean)[:, 1:]
                added = (column(term.effect.name()) - term.by.centre[term.position]) * (functions @ term.coefficients)
            elif isinstance(term, Offset) and offsets:
                added = column(term.name)
            elif term.name == "unrecorded":
                added = torch.tensor(np.isnan(recorded)) * term.value()
            else:
                continue
            total = total + self.fixed(added + centred)
        return total

    def linked(self, link, points):
        """What a link's coefficient multiplies. The area is only for a source without a varying covariate."""
        source, recorded = self.model.part(link.source), self.recorded(points)
        if link.kind == "slope":
            return (self.curve(source, points + 1e-6, recorded) - self.curve(source, points - 1e-6, recorded)) / 2e-6
        if link.kind == "rate":
            return self.curve(source, points, recorded) - self.mean(source, points)
        if link.kind == "value":
            return self.curve(source, points, recorded) - self.fixed(np.full(len(points), link.centre))
        start = self.data.domain.bounds[0, 0]
        edges = np.unique([*np.linspace(start, points.max(), 100), *self.breaks, *points])
        nodes, weights = gauss(edges, 2)
        pieces = self.curve(source, nodes, np.full(len(nodes), np.nan)) * torch.tensor(weights)[:, None]
        areas = pieces.cumsum(0)[2 * np.searchsorted(edges, points) - 1]
        return areas / torch.tensor(points - start)[:, None] - self.fixed(np.full(len(points), link.centre))

    def remembered(self, part, times):
        """What the gap since the last visit, and the last reading of each response, add to the log rate."""
        gap, last, levels = (self.model.terms.get((part.name, name)) for name in MEMORY)
        if levels is None:
            return 0
        visits = self.data.points
        gaps = times - np.append(np.nan, visits)[np.searchsorted(visits, times)]
        total, unknown = 0, []
        if gap is not None:
            total = gap.splines.after(np.nan_to_num(gaps, nan=gap.splines.median)) @ gap.coefficients
            unknown.append(np.isnan(gaps))
        readings = self.data.measurements / (1 if self.data.trials is None else np.nan_to_num(self.data.trials, nan=1))
        for at, values in enumerate(readings.T if last is not None else []):
            seen = ~np.isnan(values)
            reading = np.append(np.nan, values[seen])[np.searchsorted(visits[seen], times)]
            total = total + last.coefficients[at] * torch.tensor(np.nan_to_num(reading - last.point[at].centre[0]))
            unknown.append(np.isnan(reading))
        return self.fixed(total + levels.value() @ torch.tensor(np.array(unknown)).double())

    def log_rate(self, part, points):
        total = self.curve(part, points, self.recorded(points), offsets=True) + self.remembered(part, points)
        return total + sum(link.coefficients * self.linked(link, points) for link in part.links)

    # The likelihood

    def log_joint(self, e):
        """log p(data, e) for Gaussian scores, but for the normal's constant."""
        regressors = pad(e, (1, 0), value=1)
        total = self.constant - e @ e / 2 + sum((rates @ regressors).sum() for rates in self.at_events)
        total = total - sum((rates @ regressors).exp().sum() for rates in self.on_nodes.values())
        if self.is_vague:
            total = total + (1 - (-(self.within @ regressors).exp()).exp()).log()
        for at, (part, seen) in enumerate(self.seen.items()):
            predictor, values = self.at_visits[part] @ regressors, torch.tensor(self.data.measurements[seen, at])
            trials = [torch.tensor(self.data.trials[seen, at])] if part.family.reads else []
            density = part.family.log_density(values, predictor, *trials)
            if self.data.censoring is not None and (sides := torch.tensor(self.data.censoring[seen, at])).any():
                beyond = torch.special.ndtr(sides * (predictor - values) / part.family.noise_sd()).log()
                density = density.where(sides == 0, beyond)
            total = total + density.sum()
        return total

    def log_marginal(self):
        """Laplace's method, summed over the precisions at which the package looks."""
        nodes = self.model.posterior(self.model.batches(self.data))
        return (torch.stack([self.given_precision(w) for w in nodes.precision[0]]) + nodes.log_weight[0]).logsumexp(0)

    def given_precision(self, w):
        """The last Newton step stays on the graph, so that gradients follow the mode."""
        model = self.model

        def joint(e):
            return self.log_joint(e) + (len(e) * w.log() + (1 - w) * e @ e) / 2

        def hazards(e):
            return (log_hazards @ pad(e, (1, 0), value=1)).exp()

        e = torch.zeros(len(model.score_names), dtype=torch.float64)
        while (step := -torch.linalg.solve(hessian(joint, e), jacobian(joint, e))).norm() > 1e-9:
            e = e + step / max(step.norm(), 1)
        e = e - torch.linalg.solve(hessian(joint, e), jacobian(joint, e, create_graph=True))
        curvature = -hessian(joint, e, create_graph=True)
        observed = {part: part.observed(self.data) for part in model.responses}
        skewed = any(data.sides.any() if part.family.quadratic else len(data.values) for part, data in observed.items())
        skewed = skewed or self.is_vague
        log_hazards = torch.cat([self.on_nodes[part] for part in model.terminals]) if model.terminals else None
        total = joint(e) - torch.logdet(curvature) / 2
        if skewed or w != 1:
            term = next_term(joint, e, curvature.inverse())
            if model.terminals:
                term = term - next_term(lambda e: -hazards(e).sum(), e, curvature.inverse())
            total = total + (term / (1 + 4 * term.abs()) if skewed else w.log().tanh() ** 2 * term.tanh())
        if model.terminals:
            slopes = log_hazards[:, 1:].T
            v = (slopes * torch.linalg.solve(curvature, slopes)).sum(0)
            missed = hazards(e) @ ((v / 2).exp() - 1 - v / 2)
            total = total - (-3 * hazards(e) @ v).exp() * missed / (1 + 4 * missed)
            total = total - ((missed - 0.25).relu() ** 2).log1p() / 4
        return total


def gauss(edges, count):
    """The nodes and weights of Gauss's rule between each two edges."""
    x, w = roots_sh_legendre(count)
    return (edges[:-1, None] + np.outer(np.diff(edges), x)).ravel(), np.outer(np.diff(edges), w).ravel()


def next_term(joint, e, m):
    """Of Laplace's expansion, from the whole tensors of third and fourth derivatives."""

    def derivative(tensor):
        each = torch.eye(tensor.numel(), dtype=torch.float64)
        entries = torch.autograd.grad(tensor.flatten(), e, each, create_graph=True, is_grads_batched=True)[0]
        return entries.view(*tensor.shape, -1)

    third = derivative(derivative(derivative(joint(e))))
    fourth = derivative(third)
    return (
        torch.einsum("ijkl,ij,kl", fourth, m, m) / 8
        + torch.einsum("ijk,lmn,ij,kl,mn", third, third, m, m, m) / 8
        + torch.einsum("ijk,lmn,il,jm,kn", third, third, m, m, m) / 12
    )


def curve_of(model, events, subject, e, part, times):
    """One part's whole predictor, on the graph, as the package's own table has it."""
    regressors = torch.cat([model.regressors(events)[subject], e])
    return part.design.typical(times) @ (regressors @ model.theta_of(model.values()))[model.columns(part)]
