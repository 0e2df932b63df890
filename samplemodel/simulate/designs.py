"""Sampling designs without replacement. Each takes a NumPy Generator, and returns positions in increasing order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, require_count


@dataclass(frozen=True, eq=False)
class Selection:
    """The sampled positions, their inclusion probabilities, and any further `columns` that the design records.

    Parameters
    ----------
    index
        The positions in the list that was sampled.
    probability
        One for each of those.
    """

    index: Array
    probability: Array
    columns: dict[str, Array] = field(default_factory=dict)


def _require_size(n: int, count: int) -> None:
    require_count("The sample size", n)
    if n > count:
        raise InputError(f"Cannot draw {n} of {count} without replacement. Lower the sample size.")


def _sizes(size: ArrayLike, n: int) -> Array:
    values = np.asarray(size, dtype=float)
    if values.ndim != 1 or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError("Size measures must be a vector of positive, finite numbers.")
    _require_size(n, len(values))
    return values


def simple_random(count: int, n: int, rng: Generator) -> Selection:
    """`n` of `count`, all equally likely.

    Parameters
    ----------
    rng
        The source of random numbers.

    Returns
    -------
    Selection
        The sampled positions and their probabilities.
    """
    _require_size(n, count)
    return Selection(np.sort(rng.choice(count, n, replace=False)), np.full(n, n / count))


def stratified(stratum: ArrayLike, n: Mapping[Any, int], rng: Generator) -> Selection:
    """A simple random sample of `n[label]` from each stratum, or all of a stratum that is smaller.

    Parameters
    ----------
    stratum
        Each unit's label.
    n
        The sample size for each label.
    rng
        The source of random numbers.

    Returns
    -------
    Selection
        The sampled positions and their probabilities.
    """
    labels = np.asarray(stratum)
    chance, chosen = np.full(len(labels), np.nan), [np.empty(0, dtype=int)]
    for label, wanted in n.items():
        require_count("A stratum's sample size", wanted, 0)
        members = np.flatnonzero(labels == label)
        chance[members] = min(wanted / max(len(members), 1), 1)
        chosen.append(rng.choice(members, min(wanted, len(members)), replace=False))
    if np.isnan(chance).any():
        raise InputError(f"n gives no sample size for the stratum {labels[np.argmax(np.isnan(chance))]}.")
    index = np.sort(np.concatenate(chosen))
    return Selection(index, chance[index])


def inclusion_probabilities(size: ArrayLike, n: int) -> Array:
    """min(1, c·size), with c such that they sum to `n`.

    Parameters
    ----------
    size
        Each unit's size measure.
    n
        The number of units to draw.

    Returns
    -------
    numpy.ndarray
        Each unit's probability.
    """
    values = _sizes(size, n)
    chance = values * (n / values.sum())
    while chance.max() > 1:
        certain = chance >= 1
        chance = np.where(certain, 1, values * (n - certain.sum()) / max(values[~certain].sum(), 1e-300))
    return np.where(chance > 1 - 1e-12, 1, chance)


def systematic_pps(size: ArrayLike, n: int, rng: Generator) -> Selection:
    """Systematic sampling with probability proportional to size, from a list in random order.

    Parameters
    ----------
    size
        Each unit's size measure.
    n
        The number of units to draw.
    rng
        The source of random numbers.

    Returns
    -------
    Selection
        The sampled positions and their probabilities.
    """
    chance = inclusion_probabilities(size, n)
    certain, order = np.flatnonzero(chance == 1), rng.permutation(np.flatnonzero(chance < 1))
    places = np.searchsorted(np.cumsum(chance[order]), rng.random() + np.arange(n - len(certain)))
    index = np.sort(np.r_[certain, order[np.minimum(places, len(order) - 1)]])
    return Selection(index, chance[index])


def sampford(size: ArrayLike, n: int, rng: Generator) -> Selection:
    """Sampford's design, with probability proportional to size.

    One unit is drawn with probability π/n, and the rest by Poisson sampling, until those are n - 1 others. That takes
    about √(2πn) tries, where drawing with replacement until no unit repeats takes exponentially many.

    Parameters
    ----------
    size, n, rng
        As in `systematic_pps`.

    Returns
    -------
    Selection
        The sampled positions and their probabilities.
    """
    chance = inclusion_probabilities(size, n)
    certain, rest = np.flatnonzero(chance == 1), np.flatnonzero(chance < 1)
    left, pi, index = n - len(certain), chance[rest], certain
    ends, tries = np.cumsum(pi), int(np.clip(20_000 // len(chance), 1, 16))
    while len(index) < n:
        first = np.searchsorted(ends, rng.random(tries) * ends[-1])
        others = rng.random((tries, len(rest))) < pi
        good = np.flatnonzero((others.sum(axis=1) == left - 1) & ~others[np.arange(tries), first])
        if len(good):
            index = np.sort(np.concatenate([certain, rest[first[good[:1]]], rest[others[good[0]]]]))
    return Selection(index, chance[index])


def rao_hartley_cochran(size: ArrayLike, n: int, rng: Generator) -> Selection:
    """One unit, by size, from each of `n` random groups of nearly equal count.

    `probability` is that within the group. The columns `group_total` and `group_size` describe the group.

    Parameters
    ----------
    size, n, rng
        As in `systematic_pps`.

    Returns
    -------
    Selection
        The sampled positions and their probabilities.
    """
    values = _sizes(size, n)
    order, starts = rng.permutation(len(values)), np.arange(n) * len(values) // n
    totals, ends = np.add.reduceat(values[order], starts), np.cumsum(values[order])
    counts = np.diff(np.r_[starts, len(values)])
    places = np.searchsorted(ends, ends[starts + counts - 1] - totals * rng.random(n))
    index = order[np.clip(places, starts, starts + counts - 1)]
    rank = np.argsort(index)
    return Selection(
        index[rank], (values[index] / totals)[rank], {"group_total": totals[rank], "group_size": counts[rank]}
    )
