"""Round cut points: the roundest number among those that the data cannot tell apart."""

from dataclasses import replace

import numpy as np

from bdtr.estimators.rules.trees.tree import Split
from bdtr.numerics.arrays import Columns, Floats, blank_name

# The central share of a cut's likelihood within which it may be rounded.
_LATITUDE = 0.5


def round_split(split: Split, columns: Columns, preference: Floats, least: int) -> Split:
    """For a node's own patients, and what each gains by going left.

    The very best cut follows the noise of a few patients. The middle of the likelihood of a step
    in the gains is steadier.
    """
    if split.cut is None:
        return split
    values, is_left = columns[split.variable], split.answers(columns) == 1
    if is_left.all() or not is_left.any():
        return split
    sides = preference[is_left].mean(), preference[~is_left].mean()
    noise = np.mean((preference - np.where(is_left, *sides)) ** 2)
    is_blank = columns.get(blank_name(split.variable), np.zeros(len(values))) == 1
    distinct, place = np.unique(values[~is_blank], return_inverse=True)
    on_left = np.cumsum(np.bincount(place))[:-1] + (is_blank & is_left).sum()
    is_open = np.minimum(on_left, len(values) - on_left) >= least
    if not is_open.any() or sides[0] <= sides[1]:
        return split
    total = np.where(is_open, np.cumsum(np.bincount(place, preference[~is_blank]))[:-1], -np.inf)
    likelihood = np.cumsum(np.exp((total - total.max()) * (sides[0] - sides[1]) / (noise + 1e-12)))
    shares = 0.5 + _LATITUDE * np.array([-0.5, 0, 0.5])
    low, middle, high = np.searchsorted(likelihood, shares * likelihood[-1])
    aim = distinct[middle : middle + 2].mean()
    return replace(split, cut=roundest(distinct[low], distinct[high + 1], aim))


def roundest(low: float, high: float, aim: float) -> float:
    """The number in [low, high) with the fewest digits, a last 5 counting half, near `aim`."""
    start = int(np.ceil(np.log10(max(abs(low), abs(high)))))
    for power in range(start, start - 16, -1):
        for step in (10.0**power, 10.0**power / 2):
            near = np.floor(aim / step) + np.arange(2)
            numbers = [round(float(number), 1 - power) + 0.0 for number in near * step]
            if inside := [number for number in numbers if low <= number < high]:
                return min(inside, key=lambda number: abs(number - aim))
    return float(low)
