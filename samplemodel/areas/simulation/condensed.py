"""Large clusters of a census as a few weighted points, so that the cost of a draw follows those and not the rows.

On the model's scale a piece's outcomes are its units' linear predictors plus normal errors. Each draw gives that law's
mean and variance exactly. Its shape is tabulated once, from the binned predictors. The points are quantiles of it, on
a grid that moves at random, and their weights vary as the shares of a finite population would.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from samplemodel.areas.frames.census import Cells
from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed_counts
from samplemodel.areas.simulation.effects import Part, draw_clusters
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array, group_starts

# A smaller census is simulated unit by unit. So is a cluster with fewer rows in a piece, or for each sampled unit.
FEWEST_ROWS, _FEWEST_IN_A_PIECE, _FEWEST_PER_SAMPLED = 100_000, 200, 40
_MOST_VALUES = 20_000_000
# The points' normal scores are those of a law this much wider, which keeps some in the far tails.
_WIDENING = 1.7
# They lie at most this far apart, in posterior standard deviations of the piece's mean. Their number goes in steps.
_SPACING, _STEP = 0.3, 16
# The shape is tabulated at these normal scores, and for this many sizes of the errors beside the predictors' spread.
_SCORES, _RATIOS = np.linspace(-6, 6, 481), 7
_MOST_BINS = 400


def condensable(part: Part, frame: Frame) -> Array:
    """Which of the frame's clusters. All units of one must share their effect, residual spread and line."""
    cells, sample, none = frame.cells, part.spec.sample, np.zeros(len(frame.labels), dtype=bool)
    if not frame.is_census or cells.count.sum() < FEWEST_ROWS or not sample.family.linear or cells.line is not None:
        return none
    if cells.units.W.size or any(level.terms != ("Intercept",) for level in sample.levels):
        return none
    small = np.bincount(frame.piece_cluster, np.bincount(cells.piece, cells.count) < _FEWEST_IN_A_PIECE) > 0
    chosen = ~small & (frame.count >= _FEWEST_PER_SAMPLED * np.r_[observed_counts(sample), 0][frame.position])
    fits = chosen[frame.piece_cluster].sum() * len(part.draws) <= _MOST_VALUES
    return chosen if fits and frame.count[chosen].sum() > frame.count.sum() / 2 else none


@dataclass(frozen=True, eq=False)
class Condensed:
    """Under one imputation, for some `pieces` of the frame. `people` and `effective` are their weighted sizes.

    `mean`, `sd` and `noise` (the errors' part of the variance) are (draws, pieces). `shapes` has rows of standardised
    quantiles at `_SCORES`, and `shape` says which row serves.
    """

    part: Part
    pieces: Array
    people: Array
    effective: Array
    mean: Array
    sd: Array
    noise: Array
    shapes: Array
    shape: Array

    @classmethod
    def of(cls, part: Part, frame: Frame, wanted: Array, tasks: Tasks) -> "Condensed":
        found, draws, beta = [], part.draws, part.draws.beta
        products = (beta[:, :, None] * beta[:, None, :]).reshape(len(beta), -1)
        # A block has clusters of one standing, and about a million units.
        for number, chosen in enumerate(frame.blocks(wanted, len(wanted), 1_000_000)):
            rng, cells = tasks.generator(11, number), frame.cells_of(chosen)
            effects = part.with_upper(draw_clusters(part, frame, chosen, rng)[0], frame, chosen, rng)
            starts = group_starts(cells.piece)
            clusters = cells.units.take(starts)
            means = effects[:, clusters.cluster, : cells.units.Z.shape[1]].sum(axis=2)
            errors = np.broadcast_to(draws.at(clusters, effects).residual_sd, means.shape)
            for k, (start, stop) in enumerate(zip(starts, [*starts[1:], len(cells)], strict=True)):
                found.append(_piece(cells.take(slice(start, stop)), beta, products, means[:, k], errors[:, k]))
        pieces, people, effective, mean, sd, noise, shapes, shape = (
            np.array(each) for each in zip(*found, strict=True)
        )
        shape = shape.T + _RATIOS * np.arange(len(pieces))
        return cls(part, pieces, people, effective, mean.T, sd.T, noise.T, np.concatenate(shapes), shape)

    def points(self) -> Array:
        """How many each piece needs. At the centre they lie √(2π) `_WIDENING` / their number apart."""
        needed = np.sqrt(2 * np.pi) * _WIDENING * self.sd.mean(axis=0) / (_SPACING * self.mean.std(axis=0))
        return _STEP * np.ceil(np.clip(needed, 2 * _STEP, 4 * self.effective) / _STEP).astype(int)

    def draw(self, span: slice, members: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Outcomes and weights as (draws, points), with `count` increasing ones for each of the pieces `members`."""
        mean, sd, noise, shape = (each[span][:, members, None] for each in (self.mean, self.sd, self.noise, self.shape))
        standard = special.ndtri((np.arange(count) + rng.uniform(1e-3, 1 - 1e-3, (len(mean), 1, 1))) / count)
        scores, mass = _WIDENING * standard, special.softmax((1 - _WIDENING**2) * standard**2 / 2, axis=-1)
        column = np.interp(scores, _SCORES, np.arange(len(_SCORES))).round().astype(np.intp)
        y = mean + sd * self.shapes.take(shape * len(_SCORES) + column)
        # Only the errors are random, so the units count as more than they are.
        weight = rng.standard_gamma(self.effective[members, None] / noise * mass)
        weight *= self.people[members, None] / weight.sum(axis=-1, keepdims=True)
        y, transform = y.reshape(len(y), -1), self.part.spec.transform
        return transform.inverse(y, self.part.draws.take(span)) if transform else y, weight.reshape(y.shape)


def _piece(cells: Cells, beta: Array, products: Array, effect: Array, error_sd: Array) -> tuple:
    """The fields of `Condensed` for one piece. `products` has each draw's ββ'."""
    X, people = cells.units.X.astype(float), cells.count * cells.weight
    share = people / people.sum()
    centre = share @ X
    X -= centre
    explained = np.maximum(products @ ((X.T * share) @ X).ravel(), 0)
    variance, predictor = explained + error_sd**2, X @ beta.mean(axis=0)

    # The shape depends on the errors' size beside the predictors', which differs a little between draws.
    ratio = np.log(error_sd**2 * (share @ predictor**2 + 1e-300) / (explained + 1e-300)) / 2
    ratios = np.linspace(np.quantile(ratio, 0.02), np.quantile(ratio, 0.98), _RATIOS)
    nearest = np.searchsorted((ratios[1:] + ratios[:-1]) / 2, ratio)
    sizes, shapes = (people.sum(), 1 / np.sum(share**2 / cells.count)), _shapes(predictor, share, np.exp(ratios))
    return cells.piece[0], *sizes, beta @ centre + effect, np.sqrt(variance), error_sd**2 / variance, shapes, nearest


def _shapes(predictor: Array, share: Array, error_sds: Array) -> Array:
    """The standardised quantiles of the centred `predictor` plus a normal error of each size, as rows."""
    step = max(error_sds.min() / 4, np.ptp(predictor) / _MOST_BINS)
    # Each unit is split between the two nearest bins, which keeps the mean.
    place, past = np.divmod((predictor - predictor.min()) / step, 1)
    mass = (
        np.r_[np.bincount(place.astype(int), share * (1 - past)), 0]
        + np.r_[0, np.bincount(place.astype(int), share * past)]
    )
    binned, shapes = predictor.min() + step * np.arange(len(mass)), []
    for sd in error_sds:
        reach = int(np.ceil(7 * sd / step))
        offsets = np.arange(-reach, reach + 2) - 0.5
        density = np.convolve(mass, np.diff(special.ndtr(offsets * step / sd)))
        ends = binned[0] + step * (np.arange(len(density)) - reach + 0.5)
        scores = special.ndtri(np.clip(np.cumsum(density), 1e-12, 1 - 1e-12))
        shapes.append(np.interp(_SCORES, scores, ends) / np.sqrt(mass @ binned**2 + sd**2))
    return np.array(shapes)
