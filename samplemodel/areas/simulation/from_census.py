"""Draws of the outcomes of a census's units, or of their totals, for a block of clusters."""

from dataclasses import replace

import numpy as np

from samplemodel.areas.frames.census import Cells
from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.frames.observed import observed, runs
from samplemodel.areas.simulation.effects import Part, draw_clusters
from samplemodel.areas.simulation.linking import Links
from samplemodel.areas.simulation.outcomes import TILE, Outcomes, selection_within
from samplemodel.bayes.draws import Draws, Units
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum
from samplemodel.population.indicators.base import Average, ClosedForm

# From this many units in an average cell, it is quicker to draw each cell's total than each unit.
_CROWDED = 20
# A cluster's mean inclusion rate only scales a small correction, so this many of its cells give it well enough.
_RATE_CELLS = 128


class CensusBlock:
    """Clusters that have one standing in the sample, under one imputation."""

    def __init__(self, part: Part, frame: Frame, chosen: Array, rng: np.random.Generator) -> None:
        self.part, self.frame, self.chosen, self.cells = part, frame, chosen, frame.cells_of(chosen)
        self.links, self.tilted = None, False
        if frame.standing[chosen[0]] == Standing.SAMPLED:
            self.seen, beta = observed(part.spec.observed, frame.position[chosen]), part.draws.beta.mean(axis=0)
            # Summed row by row, as a matrix product may round equal rows differently.
            score, seen_score = ((u.X * beta).sum(axis=1) + u.offset for u in (self.cells.units, self.seen.units))
            self.links = Links.find(self.cells, score, self.seen.units.cluster, seen_score, rng)
            self.tilted = selection_within(part.spec)

    def effects(self, part: Part, rng: np.random.Generator) -> Array:
        """`part` holds some or all of the draws."""
        return part.with_upper(draw_clusters(part, self.frame, self.chosen, rng)[0], self.frame, self.chosen, rng)

    def population(self, draws: Draws, effects: Array, rng: np.random.Generator) -> Array:
        """Every unit's outcome, as (draws, units), with the observed ones in their places."""
        outcomes = self._outcomes(draws, effects, self.cells)
        if self.cells.count.max() > 1:
            cell = np.repeat(np.arange(len(self.cells)), self.cells.count)
            outcomes = outcomes.take(cell)
        y = outcomes.draw(rng)
        if self.links is not None:
            np.put_along_axis(y, self.links.draw(len(draws), rng), self.seen.y[None], axis=1)
        return y

    def totals(self, indicator: Average, rng: np.random.Generator) -> Array:
        """The weighted sum of the indicator's values in each piece, with draws and pieces on the last two axes."""
        effects, cells = self.effects(self.part, rng), self.cells
        if isinstance(indicator, ClosedForm) and (indicator.linear or cells.count.mean() >= _CROWDED):
            return self._totals_by_cell(indicator, effects, rng)
        weight, starts = np.repeat(cells.weight, cells.count), group_starts(np.repeat(cells.piece, cells.count))
        tiles = []
        for span in blocks(len(effects), TILE // len(weight)):
            y = self.population(self.part.draws.take(span), effects[span], rng)
            tiles.append(group_sum(indicator.values(y) * weight, starts, -1))
        return np.concatenate(tiles, axis=-2)

    def _totals_by_cell(self, indicator: ClosedForm, effects: Array, rng: np.random.Generator) -> Array:
        cells, links, apart = self.cells, self.links, np.full(len(self.cells), self.tilted)
        if links is not None:
            links = replace(links, candidates=np.searchsorted(np.cumsum(cells.count), links.candidates, "right"))
            apart[links.candidates] = True
        if indicator.linear and not self.tilted and self.part.spec.spread is None:
            cells, went = cells.averaged(apart)
            links = None if links is None else replace(links, candidates=went[links.candidates])
        starts, tiles = group_starts(cells.piece), []
        width = len(cells) if links is None else max(len(cells), len(self.seen.y))
        for span in blocks(len(effects), TILE // width):
            outcomes = self._outcomes(self.part.draws.take(span), effects[span], cells)
            shape, rest, known = outcomes.eta.shape, cells.count[None], np.zeros(1)
            if links is not None:
                taken = links.draw(shape[0], rng)
                rest = np.maximum(rest - _tally(taken, np.ones((1, taken.shape[1])), shape), 0)
                known = _tally(taken, indicator.values(self.seen.y[None]), shape)
            total = known + indicator.draw_total(rest, indicator.moments(outcomes), outcomes, rng)
            tiles.append(group_sum(total * cells.weight, starts, -1))
        return np.concatenate(tiles, axis=-2)

    def _outcomes(self, draws: Draws, effects: Array, cells: Cells) -> Outcomes:
        outcomes = Outcomes(self.part.spec, draws.at(cells.units, effects), _predictor(draws, cells.units, effects))
        if not self.tilted:
            return outcomes
        # Rates are scaled to the known sampling fraction, so rescaled weights do no harm.
        cluster = cells.units.cluster
        outcomes = replace(outcomes, units=replace(cells.units, cluster=self.frame.position[self.chosen][cluster]))
        some = _evenly_spaced(np.bincount(cluster))
        starts, count = group_starts(cluster[some]), cells.count[some]
        rate = group_sum(outcomes.take(some).rate() * count, starts, 1) / group_sum(count, starts)
        fraction = np.bincount(self.seen.units.cluster) / self.frame.count[self.chosen]
        return replace(outcomes, scale=(np.where(fraction < 1, fraction, 0) / np.maximum(rate, 1e-300))[:, cluster])


def _predictor(draws: Draws, units: Units, effects: Array) -> Array:
    """`Draws.predictor` for units that are sorted by cluster, without copying a design matrix in single precision."""
    eta = np.add(draws.beta.astype(units.X.dtype) @ units.X.T, units.offset, dtype=float)
    lengths, intercepts = np.bincount(units.cluster), (units.Z == 1).all(axis=0)
    eta += np.repeat(effects[:, :, np.flatnonzero(intercepts)].sum(axis=2), lengths, axis=1)
    for term in np.flatnonzero(~intercepts):
        eta += np.repeat(effects[:, :, term], lengths, axis=1) * units.Z[:, term]
    return eta


def _evenly_spaced(lengths: Array) -> Array:
    """At most `_RATE_CELLS` positions from each of these adjacent runs."""
    kept = np.minimum(lengths, _RATE_CELLS)
    run = np.repeat(np.arange(len(lengths)), kept)
    return (np.cumsum(lengths) - lengths)[run] + runs(np.zeros_like(kept), kept) * lengths[run] // kept[run]


def _tally(cell: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """Sums of the sampled units' `values` (..., 1, units) in (draws, cells), given their `cell` in each draw."""
    place = (cell + shape[1] * np.arange(shape[0])[:, None]).ravel()
    rows = values.reshape(-1, cell.shape[1])
    sums = [np.bincount(place, np.tile(row, shape[0]), shape[0] * shape[1]) for row in rows]
    return np.reshape(sums, (*values.shape[:-2], *shape))
