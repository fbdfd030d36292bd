"""The share of subjects without an event, estimated with no model."""

import numpy as np

from jointpp.data.at_risk import AtRisk

_ROUNDS, _SETTLED = 2000, 1e-7  # of Turnbull's iteration, and the change in any share at which it stops
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval most evenly
_SURVIVES = 1e-9  # the least chance of outliving a time, so that those who enter later still have a distribution


def product_limit(at_risk: AtRisk, happened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Kaplan and Meier's estimate, given whose exit is an event: the times of its drops, and its value after."""
    times, drops = np.unique(at_risk.exit[happened], return_counts=True)
    return times, np.cumprod(1 - drops / np.maximum(at_risk.count(times), drops))


def even_shares(last_seen: np.ndarray, exit: np.ndarray) -> np.ndarray:
    """Return a number between 0 and 1 for each interval, such that those of equal intervals are evenly spread."""
    shares = np.empty(len(exit))
    shares[np.lexsort((exit, last_seen))] = (0.5 + _GOLDEN * np.arange(len(exit))) % 1
    return shares


def likely_times(last_seen: np.ndarray, exit: np.ndarray) -> np.ndarray:
    """Return a time in each interval, such that the times of equal intervals spread evenly over them."""
    return exit - even_shares(last_seen, exit) * (exit - last_seen)


def turnbull(at_risk: AtRisk, happened: np.ndarray, last_seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same where some events are only known to lie between `last_seen` and the exit (Turnbull, 1976).

    Each such event is shared among the times in its interval as the estimate itself says, until that settles.
    """
    is_vague = happened & (last_seen < at_risk.exit)
    if not is_vague.any():
        return product_limit(at_risk, happened)
    times = np.unique(at_risk.exit[happened])
    exact = np.bincount(np.searchsorted(times, at_risk.exit[happened & ~is_vague]), minlength=len(times))
    surely_at_risk = at_risk.between(at_risk.entry, np.where(is_vague, last_seen, at_risk.exit)).count(times)
    first, stop = (np.searchsorted(times, limit[is_vague], side="right") for limit in (last_seen, at_risk.exit))

    def over_intervals(values: np.ndarray) -> np.ndarray:
        """Sum a value for each vague event over those whose intervals hold each time."""
        begun, over = (np.bincount(position, values, len(times) + 1) for position in (first, stop))
        return np.cumsum((over - begun)[::-1])[::-1][1:]  # from the end, where the values are largest

    surviving = np.linspace(1, 0.5, len(times) + 1)  # before the first time, and after each
    for _ in range(_ROUNDS):
        inverse_chance = 1 / (surviving[first] - surviving[stop])
        covering = over_intervals(inverse_chance)
        events = exact - np.diff(surviving) * covering
        exposed = surely_at_risk + surviving[:-1] * covering - over_intervals(surviving[stop] * inverse_chance)
        hazard = (events / np.maximum(exposed, np.maximum(events, _SURVIVES))).clip(0, 1 - _SURVIVES)
        before, surviving = surviving, np.append(1, np.cumprod(1 - hazard))
        if np.abs(surviving - before).max() < _SETTLED:
            break
    return times, surviving[1:]
