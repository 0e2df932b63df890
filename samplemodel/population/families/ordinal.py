"""An ordered outcome, as a cumulative logit: logit Pr(y ≤ k) = cut_k - eta."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from samplemodel.core import limits
from samplemodel.core.arrays import Array, independent_columns
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.population.families.base import Discrepancy, LogitLink, Response, Tensor, softplus
from samplemodel.population.parameters import Entry

MOST_CATEGORIES = 30
# Stands for the infinite cuts below the first category and above the last.
_FAR = 500.0


@dataclass(frozen=True, eq=False)
class Ordinal(LogitLink):
    """`values` are the numbers that the outcome takes, in order: its own, or the ranks of its labels from 1.

    The auxiliary parameters are the cuts. They are estimated as the first one and the logs of the gaps between them.
    """

    name = "ordinal"
    model_name = "cumulative logit (proportional odds)"
    expects = "whole numbers, or ordered categories"
    absorbs_intercept = True

    values: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    def valid(self, y: Array) -> Array:
        return np.isfinite(y) & (y == np.round(y))

    def number_labels(self, name: str, labels: list[Any], ordered: bool) -> tuple[Array, list[Note]] | None:
        if not ordered:
            raise InputError(
                f"The response {name!r} has the levels {listing(map(repr, labels), 12)}, whose order is not known. "
                f"Give it from lowest to highest: data[{name!r}] = pd.Categorical(data[{name!r}], [...], "
                "ordered=True), or --response-order on the command line."
            )
        return np.arange(1.0, len(labels) + 1), []

    def bind(self, response: Response) -> tuple[Self, list[Note]]:
        """A level that nobody chose has no cut of its own: its maximum-likelihood share is zero."""
        values = np.unique(response.values)
        remedy = "Merge levels, or fit it as a gaussian outcome."
        limits.require_within(len(values), MOST_CATEGORIES, f"The number of levels of {response.name!r}", remedy)
        if any(len(np.unique(column)) < len(values) for column in response.values.T):
            raise InputError(f"Some plausible values of {response.name!r} lack a level that others have. Merge it.")
        labels = tuple(response.labels.get(value, f"{value:g}") for value in values)
        unused = [label for value, label in response.labels.items() if value not in values]
        notes = []
        if unused:
            text = f"Nobody has the level {listing(map(repr, unused))} of {response.name!r}, so it has no cut or share."
            notes.append(Note(text, DataWarning, "data.unused-category"))
        elif not response.labels and np.ptp(values) >= len(values):
            text = (
                f"The response {response.name!r} takes the values {listing(labels, 12)}, with none between. They are "
                "taken as neighbouring levels; if one is a missing code, declare it."
            )
            notes.append(Note(text, DataWarning, "data.category-gap"))
        return replace(self, values=tuple(values.tolist()), labels=labels), notes

    @property
    def parameters(self) -> tuple[Entry, ...]:
        return tuple(Entry(f"cut[{low}|{high}]", "cut") for low, high in itertools.pairwise(self.labels))

    @property
    def categories(self) -> tuple[str, ...]:
        return self.labels

    def support(self, largest_mean: float = 0.0) -> Array:
        return np.array(self.values)

    def open_side(self, y: Array) -> Array:
        return 1.0 * (y == self.values[-1]) - (y == self.values[0])

    def _at_most(self, eta: Array) -> list[Array]:
        """Pr(y ≤ k) for every category but the last."""
        return [special.expit(cut - eta) for cut in self.auxiliary]

    def _bounds(self, y: Any, where: Any = np.where) -> tuple[Any, Any]:
        """The cuts below and above each outcome's category."""
        lower, upper = -_FAR, _FAR
        for value, cut in zip(self.values, self.auxiliary, strict=False):
            lower = where(y > value, cut, lower)
        for value, cut in zip(self.values[-2::-1], self.auxiliary[::-1], strict=True):
            upper = where(y <= value, cut, upper)
        return lower, upper

    def masses(self, eta: Array) -> list[tuple[float, Array]]:
        edges: list[Any] = [0.0, *self._at_most(eta), 1.0]
        return [(value, edges[k + 1] - edges[k]) for k, value in enumerate(self.values)]

    def mean(self, eta: Array) -> Array:
        steps = zip(np.diff(self.values), self._at_most(eta), strict=True)
        return self.values[-1] - np.asarray(sum(step * share for step, share in steps))

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)) for the logistic F, which stays accurate in both tails."""
        lower, upper = self._bounds(y)
        return np.log(-np.expm1(lower - upper)) - softplus(eta - upper) - softplus(lower - eta)

    def score(self, y: Array, eta: Array) -> Array:
        lower, upper = self._bounds(y)
        return special.expit(lower - eta) - special.expit(eta - upper)

    def information(self, y: Array, eta: Array) -> Array:
        below, above = (special.expit(cut - eta) for cut in self._bounds(y))
        return below * (1 - below) + above * (1 - above)

    def draw(self, eta: Array, sd: Array | float, rng: np.random.Generator) -> Array:
        latent = eta + rng.logistic(size=eta.shape)
        return np.array(self.values)[np.sum([latent > cut for cut in self.auxiliary], axis=0)]

    def _null_cuts(self, y: Array) -> Array:
        # Half a unit in each category keeps the cuts finite and apart, even where a replicate lacks a level.
        counts = np.maximum([np.sum(y == value) for value in self.values], 0.5)
        return special.logit(np.cumsum(counts)[:-1] / counts.sum())

    def null_predictor(self, y: Array) -> float:
        return float(-self._null_cuts(y)[0])

    def free_start(self, y: Array) -> Array:
        return np.log(np.diff(self._null_cuts(y)))

    def constrain(self, free: Sequence[Any], maths: Any = np) -> list[Any]:
        return list(itertools.accumulate((maths.exp(log_gap) for log_gap in free), initial=0.0))

    def free_scores(self, y: Array, eta: Array, free: Array) -> list[Array]:
        """Widening a category's gap raises its own upper cut, and both cuts of every category above it."""
        lower, upper = self._bounds(y)
        upper_alone, both = special.expit(eta - upper) + 1 / np.expm1(upper - lower), -self.score(y, eta)
        return [
            upper_alone * (gap * (y == value)) + both * (gap * (y > value))
            for value, gap in zip(self.values[1:-1], np.exp(free), strict=True)
        ]

    @property
    def structure(self) -> tuple[Any, ...]:
        return (self.name, self.values)

    def graph_kernel(self, pt: Any, y: Tensor, eta: Tensor) -> Tensor:
        in_doubles = self.at([pt.cast(cut, "float64") for cut in self.auxiliary])
        lower, upper = in_doubles._bounds(y, pt.where)
        return pt.log(-pt.expm1(lower - upper)) - pt.softplus(eta - upper) - pt.softplus(lower - eta)

    def graph_tilted(self, pt: Any, y: Tensor, eta: Tensor, slope: Tensor) -> Tensor:
        """Outcomes are measured from their middle, which changes nothing and keeps the exponentials small."""
        middle = (self.values[0] + self.values[-1]) / 2
        edges = [0.0, *(pt.sigmoid(cut - eta) for cut in self.auxiliary), 1.0]
        total = sum((edges[k + 1] - edges[k]) * pt.exp(slope * (value - middle)) for k, value in enumerate(self.values))
        return self.graph_kernel(pt, y, eta) + slope * (y - middle) - pt.log(total)

    def discrepancies(self, X: Array, eta: Array) -> list[Discrepancy]:
        """Proportional odds: each cut's own logistic regression should ask for the same change in the coefficients."""
        centred = X - X.mean(axis=0)
        if len(self.values) < 3 or not centred.any():
            return []
        basis = np.linalg.qr(centred[:, independent_columns(centred)])[0]
        shares = self._at_most(eta)
        information = np.array([np.mean(share * (1 - share), axis=-1) for share in shares])[..., None]

        def spread_of_slopes(y: Array) -> Array:
            scores = np.array(
                [((y <= value) - share) @ basis for value, share in zip(self.values, shares, strict=False)]
            )
            common = scores.sum(axis=0) / information.sum(axis=0)
            return ((scores - information * common) ** 2 / information).sum(axis=(0, 2))

        advice = (
            "A covariate acts differently at different cuts, so each odds ratio is an average and the predicted shares "
            "of single levels are off. Fit the cuts that matter as separate yes-or-no outcomes."
        )
        return [Discrepancy("proportional odds", "spread of the slopes between cuts", spread_of_slopes, advice)]
