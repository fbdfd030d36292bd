"""When, and why, follow-up ends."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.model.joint import JointModel
from jointpp.model.part import Part
from jointpp.model.terminal import Terminal
from jointpp.simulation.tables import Grid

_CERTAIN = 1e3  # a hazard over one step of the grid that nobody survives
_BLOCK = 4096  # subjects


class Hazards:
    """The causes' hazards for some subjects, or draws of one, from each part's coefficients (rows, width).

    With varying covariates, `past` has each row's spells.
    """

    def __init__(
        self, model: JointModel, coefficients: dict[Part, Tensor], since: np.ndarray, past: Spells | None = None
    ) -> None:
        self.grid, self.rows = Grid.of(model.basis), np.arange(len(since))
        times, step = self.grid.times, self.grid.step
        logs = np.stack([_middle_logs(part, coefficients[part], times, past) for part in model.terminals])
        # In each step of the grid, the part of the hazard's integral that comes after `since`: (causes, rows, steps).
        middles = np.minimum(logs, np.log(_CERTAIN / step))
        self.rates, self.begins = np.exp(middles), np.clip(since[:, None], times[:-1], times[1:])
        self.masses = self.rates * (times[1:] - self.begins)
        self.total = np.cumsum(np.pad(self.masses.sum(0), ((0, 0), (1, 0))), axis=1)

    def incidences(self, times: np.ndarray) -> np.ndarray:
        """The probability that follow-up has ended in each cause by each time: (causes, rows, times)."""
        rate, alive = self.rates.sum(0), np.exp(-self.total[:, :-1])
        shares = self.rates / np.maximum(rate, 1e-300)
        whole = shares * (alive - np.exp(-self.total[:, 1:]))
        cell = (np.searchsorted(self.grid.times, times) - 1).clip(0, rate.shape[1] - 1)
        rest = -np.expm1(-rate[:, cell] * (times - self.begins[:, cell]).clip(min=0)) * alive[:, cell]
        return (np.cumsum(whole, axis=-1) - whole)[..., cell] + shares[..., cell] * rest

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The time of each row's terminal event, which is infinite if there is none in the domain, and its cause."""
        level = rng.exponential(size=len(self.rows))
        cell = (self.total[:, 1:-1] < level[:, None]).sum(1)
        rates = self.rates[:, self.rows, cell].cumsum(0)
        times = self.begins[self.rows, cell] + (level - self.total[self.rows, cell]) / np.maximum(rates[-1], 1e-300)
        causes = (rates[:-1] < rng.random(len(cell)) * rates[-1]).sum(0)
        return np.where(level < self.total[:, -1], times, np.inf), causes


def _middle_logs(part: Terminal, coefficients: Tensor, times: np.ndarray, past: Spells | None) -> np.ndarray:
    """The log hazard in the middle of each step: (rows, steps)."""
    design = part.design(times).cpu().numpy()
    smooth, stepping = np.split(coefficients.cpu().numpy(), [design.shape[1]], axis=1)
    logs = smooth @ ((design[1:] + design[:-1]) / 2).T
    if part.varying is None or past is None:
        return logs
    rows = np.arange(len(logs)).repeat(logs.shape[1])
    spells = past.at(rows, np.tile((times[1:] + times[:-1]) / 2, len(logs)))
    return logs + (part.varying.design(spells.values) * stepping[rows]).sum(1).reshape(logs.shape)


def with_endings(
    model: JointModel, design: Events, closing: np.ndarray, coefficients: dict[Part, Tensor], rng: np.random.Generator
) -> Events:
    """The design with each window cut short by a terminal event, if one comes before it is `closing`."""
    start, drawn = design.spans()[:, 0], []
    spells = model.intensity.spells(design) if model.varying_coding else None
    for at in range(0, len(design), _BLOCK):
        own, past = {part: values[at : at + _BLOCK] for part, values in coefficients.items()}, None
        if spells is not None:
            past = spells._replace(owner=spells.owner - at).only(spells.owner // _BLOCK == at // _BLOCK)
        drawn.append(Hazards(model, own, start[at : at + _BLOCK], past).draw(rng))
    times, causes = map(np.concatenate, zip(*drawn, strict=True))
    names = [part.cause for part in model.terminals]
    terminal = pd.Series(pd.Categorical.from_codes(np.where(times <= closing, causes, -1), names), design.subjects)
    end = np.minimum(times, closing)
    labels = replace(design.labels, terminal=design.labels.terminal or "terminal")
    kept = design.with_rows(design.points <= end[design.owner])
    return replace(kept, windows=np.column_stack([start, end]), terminal=terminal, labels=labels)


def product_limit(start: np.ndarray, end: np.ndarray, happened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan and Meier's estimate, allowing for late entry: the times at which it drops, and its value after each."""
    times, drops = np.unique(end[happened], return_counts=True)
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(end), times)
    return times, np.cumprod(1 - drops / np.maximum(at_risk, drops))


def closing_times(design: Events, rng: np.random.Generator) -> np.ndarray:
    """When each window would end but for a terminal event.

    That is not known of those who had one. Theirs is drawn from the others' ends, given that it came later.
    """
    start, end = design.spans().T
    if design.terminal is None:
        return end
    ended = design.terminal.notna().to_numpy()
    times, still_open = product_limit(start, end, ~ended)
    level = rng.random(len(end)) * np.append(1, still_open)[np.searchsorted(times, end)]
    drawn = np.append(times, end.max())[np.searchsorted(-still_open, -level)]
    return np.where(ended, np.maximum(drawn, end), end)
