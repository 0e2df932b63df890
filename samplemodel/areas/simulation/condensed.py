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
# A piece's rows count by their effective number, as a few that hold many people each are not like a distribution.
FEWEST_ROWS, _FEWEST_IN_A_PIECE, _FEWEST_PER_SAMPLED = 100_000, 200, 40
_MOST_VALUES = 20_000_000
# The points' normal scores are those of a law this much wider, which keeps some in the far tails.
_WIDENING = 1.7
# They lie at most this far apart, in posterior standard deviations of the piece's mean. Their number goes in steps.
_SPACING, _STEP = 0.3, 16
# The shape is tabulated at these normal scores, and for this many sizes of the errors beside the predictors' spread.
_SCORES, _RATIOS = np.linspace(-6, 6, 481), 7
_MOST_BINS = 400
# The predictors are fixed, which steadies the points' weights. That is allowed for in this many directions.
_DIRECTIONS = 6


def condensable(part: Part, frame: Frame) -> Array:
    """Which of the frame's clusters. All units of one must share their effect, residual spread and line."""
    cells, sample, none = frame.cells, part.spec.sample, np.zeros(len(frame.labels), dtype=bool)
    if not frame.is_census or cells.count.sum() < FEWEST_ROWS or not sample.family.linear or cells.line is not None:
        return none
    if cells.units.W.size or any(level.terms != ("Intercept",) for level in sample.levels):
        return none
    people, squares = (np.bincount(cells.piece, cells.count * cells.weight**power) for power in (1, 2))
    small = np.bincount(frame.piece_cluster, people**2 < _FEWEST_IN_A_PIECE * squares) > 0
    chosen = ~small & (frame.count >= _FEWEST_PER_SAMPLED * np.r_[observed_counts(sample), 0][frame.position])
    fits = chosen[frame.piece_cluster].sum() * len(part.draws) <= _MOST_VALUES
    return chosen if fits and frame.count[chosen].sum() > frame.count.sum() / 2 else none


@dataclass(frozen=True, eq=False)
class Bins:
    """A piece's centred predictors: the bins' `values`, their `share` of people, and the sums of units' squared shares.

    `error_sd` is the errors' usual size beside them.
    """

    values: Array
    share: Array
    squares: Array
    error_sd: float

    @classmethod
    def of(cls, predictor: Array, share: Array, squares: Array, error_sd: float) -> "Bins":
        step = max(error_sd / 5, np.ptp(predictor) / _MOST_BINS)
        place, past = np.divmod((predictor - predictor.min()) / step, 1)
        below, size = place.astype(int), int(place.max()) + 2
        # Each unit is split between the two nearest bins, which keeps the mean.
        share, squares = (
            np.bincount(below, each * (1 - past), size) + np.bincount(below + 1, each * past, size)
            for each in (share, squares)
        )
        return cls(predictor.min() + step * np.arange(size), share, squares, error_sd)

    def sd(self, error_sd: float) -> float:
        return float(np.sqrt(self.share @ self.values**2 + error_sd**2))

    def shape(self, error_sd: float) -> Array:
        """The standardised quantiles, at `_SCORES`, of a predictor plus a normal error."""
        step = self.values[1] - self.values[0]
        reach = int(np.ceil(7 * error_sd / step))
        offsets = np.arange(-reach, reach + 2) - 0.5
        density = np.convolve(self.share, np.diff(special.ndtr(offsets * step / error_sd)))
        ends = self.values[0] + step * (np.arange(len(density)) - reach + 0.5)
        scores = special.ndtri(np.clip(np.cumsum(density), 1e-12, 1 - 1e-12))
        return np.interp(_SCORES, scores, ends) / self.sd(error_sd)

    def noise(self, edges: Array) -> tuple[Array, Array]:
        """How the shares of people between standardised `edges` vary from one population to another.

        With p a unit's chances of the classes and s its share, their covariance is Σ s² (diag p − pp'). The first term
        is that of independent classes: this gives each one's variance over its mean, v / m. The second is of low rank:
        this gives B such that subtracting diag(v) BB' of the independent deviations leaves the right covariance.
        """
        reached = special.ndtr((edges * self.sd(self.error_sd) - self.values[:, None]) / self.error_sd)
        chances = np.diff(reached, prepend=0, append=1) + 1e-14
        variance = self.squares @ chances
        _, singular, directions = np.linalg.svd(chances * np.sqrt(self.squares[:, None] / variance), False)
        found = directions.T * np.sqrt((1 - np.sqrt(1 - np.minimum(singular**2, 1))) / variance[:, None])
        return variance / (self.share @ chances), np.pad(found, ((0, 0), (0, _DIRECTIONS)))[:, :_DIRECTIONS]


@dataclass(frozen=True, eq=False)
class Condensed:
    """Under one imputation, for some `pieces` of the frame, which hold so many `people`.

    `mean` and `sd` are (draws, pieces). `shapes` has rows of standardised quantiles at `_SCORES`, and `shape` says
    which row serves.
    """

    part: Part
    pieces: Array
    people: Array
    bins: Array
    mean: Array
    sd: Array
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
        pieces, people, bins, mean, sd, shapes, shape = (np.array(each) for each in zip(*found, strict=True))
        shape = shape.T + _RATIOS * np.arange(len(pieces))
        return cls(part, pieces, people, bins, mean.T, sd.T, np.concatenate(shapes), shape)

    def counts(self) -> Array:
        """How many points each piece needs. At the centre they lie √(2π) `_WIDENING` / their number apart."""
        needed = np.sqrt(2 * np.pi) * _WIDENING * self.sd.mean(axis=0) / (_SPACING * self.mean.std(axis=0))
        most = [4 / each.squares.sum() for each in self.bins]
        return _STEP * np.ceil(np.clip(needed, 2 * _STEP, most) / _STEP).astype(int)


class Points:
    """Draws `count` increasing outcomes, with their weights, for each of the pieces `members`."""

    def __init__(self, condensed: Condensed, members: Array, count: int) -> None:
        self.condensed, self.members, self.count = condensed, members, count
        between = _WIDENING * special.ndtri(np.arange(1, count) / count)
        noises = [
            condensed.bins[k].noise(np.interp(between, _SCORES, condensed.shapes[k * _RATIOS + _RATIOS // 2]))
            for k in members
        ]
        self.dispersion, self.steadying = (np.array(each) for each in zip(*noises, strict=True))
        # A weight is part of its own excess. This gives back what that would take from its mean.
        self.unbiased = 1 + self.dispersion**2 * np.sum(self.steadying**2, axis=2)

    def draw(self, span: slice, rng: np.random.Generator) -> tuple[Array, Array]:
        """Outcomes and weights as (draws, points)."""
        whole, count = self.condensed, self.count
        mean, sd, shape = (each[span][:, self.members, None] for each in (whole.mean, whole.sd, whole.shape))
        standard = special.ndtri((np.arange(count) + rng.uniform(1e-3, 1 - 1e-3, (len(mean), 1, 1))) / count)
        scores, mass = _WIDENING * standard, special.softmax((1 - _WIDENING**2) * standard**2 / 2, axis=-1)
        column = np.interp(scores, _SCORES, np.arange(len(_SCORES))).round().astype(np.intp)
        y = (mean + sd * whole.shapes.take(shape * len(_SCORES) + column)).reshape(len(mean), -1)

        weight = rng.standard_gamma(mass / self.dispersion) * self.dispersion
        excess = (weight - mass).swapaxes(0, 1) @ self.steadying @ self.steadying.swapaxes(1, 2)
        weight *= np.maximum(self.unbiased - self.dispersion * excess.swapaxes(0, 1), 0)
        weight *= whole.people[self.members, None] / weight.sum(axis=-1, keepdims=True)
        transform = whole.part.spec.transform
        return transform.inverse(y, whole.part.draws.take(span)) if transform else y, weight.reshape(y.shape)


def _piece(cells: Cells, beta: Array, products: Array, effect: Array, error_sd: Array) -> tuple:
    """The fields of `Condensed` for one piece. `products` has each draw's ββ'."""
    X, people = cells.units.X.astype(float), cells.count * cells.weight
    share = people / people.sum()
    centre = share @ X
    X -= centre
    explained = np.maximum(products @ ((X.T * share) @ X).ravel(), 0)
    sd, predictor = np.sqrt(explained + error_sd**2), X @ beta.mean(axis=0)

    # The shape depends on the errors' size beside the predictors', which differs a little between draws.
    ratio = np.log(error_sd**2 * (share @ predictor**2 + 1e-300) / (explained + 1e-300)) / 2
    ratios = np.linspace(np.quantile(ratio, 0.02), np.quantile(ratio, 0.98), _RATIOS)
    nearest = np.searchsorted((ratios[1:] + ratios[:-1]) / 2, ratio)
    bins = Bins.of(predictor, share, share**2 / cells.count, np.exp(ratios[_RATIOS // 2]))
    shapes = [bins.shape(each) for each in np.exp(ratios)]
    return cells.piece[0], people.sum(), bins, beta @ centre + effect, sd, shapes, nearest
