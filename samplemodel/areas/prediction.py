"""The table of predictions, with what can be made from their joint draws."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplemodel.areas.diagnostics import AreaDiagnostics, diagnose, read_direct
from samplemodel.areas.draws import AreaDraws
from samplemodel.core import limits
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import InputError, Note, announce, require_fraction
from samplemodel.core.steps import Step
from samplemodel.report import area_plots
from samplemodel.report.maps import AreaMap
from samplemodel.report.tables import html_block, text_table, wrapped
from samplemodel.results.noted import with_categories
from samplemodel.survey.boundaries import Boundaries, read_boundaries

_RANKED_VALUES = 50_000_000
_SUMMARY = ["estimate", "se", "lower", "upper", "cv"]


class Prediction(pd.DataFrame):
    """A DataFrame with a row for each cluster of the frame, or for each area of `by`. Selecting gives a plain one.

    Its columns are `sampled`; the posterior mean `estimate`, with `se`, `lower`, `upper` and `cv`; for clusters, the
    `rule` that each got; and the `direct` weighted estimate, with its design-based `direct_se`. An ordinal outcome has
    a row for each category of each area. The methods all see the same joint draws.

    Attributes
    ----------
    quantity, description
        The quantity's name, and what was predicted in words.
    rows
        "clusters" or "areas".
    calibrated
        Whether the estimates and intervals allow for a wrong model.
    notes
        Approximations and warnings.
    steps
        What was done, in words for a paper.
    """

    _metadata: ClassVar[list[str]] = [
        "notes",
        "steps",
        "quantity",
        "description",
        "rows",
        "calibrated",
        "_joint",
        "_level",
        "_units",
    ]
    notes: tuple[Note, ...] = ()
    steps: tuple[Step, ...] = ()
    quantity = description = "indicator"
    rows, calibrated = "areas", False
    _joint: AreaDraws
    _level: float
    _units: Array

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @classmethod
    def of(
        cls, joint: AreaDraws, level: float, columns: Mapping[str, Array], units: Array, exact: Array | None = None
    ) -> "Prediction":
        """The summary of the draws follows the first of the `columns`. `units` counts each area's sampled units.

        A method that needs no draws for its estimates, errors and intervals gives those as `exact`.
        """
        summary = np.empty((len(joint.labels) * joint.each, len(_SUMMARY)))
        if exact is None:
            for rows, found in joint.map(lambda rows, values: (rows, summarise(values, level))):
                summary[rows] = found
        else:
            with np.errstate(all="ignore"):
                summary[:] = np.column_stack([exact, exact[:, 1] / np.abs(exact[:, 0])])
        first, *others = [(k, v.repeat(joint.each) if v.ndim == 1 else v.ravel()) for k, v in columns.items()]
        table = dict([first, *zip(_SUMMARY, summary.T, strict=True), *others])
        result = cls(table, with_categories(joint.labels, joint.categories))
        result._joint, result._level, result._units = joint, level, np.repeat(units, joint.each)
        return result

    def __repr__(self) -> str:
        more = [f"... and {len(self) - 10:,} more {self._row_name}"] if len(self) > 10 else []
        title = wrapped(
            f"Predicted {self.description}, with {'calibrated ' * self.calibrated}{100 * self._level:g}% intervals"
        )
        return "\n".join([title, "", text_table(self.head(10)), *more, *map(wrapped, self.notes)])

    def _repr_html_(self) -> str:
        title = f"Predictions for {len(self):,} {self._row_name}; the first ten"
        return html_block(title, {"Quantity": self.description}, self.head(10), self.notes)

    @property
    def categories(self) -> tuple[str, ...]:
        """Those that each area has a row for; usually none."""
        return self._joint.categories

    @property
    def joint(self) -> AreaDraws:
        """The source of its `draws`."""
        return self._joint

    @property
    def _row_name(self) -> str:
        return self.rows if self._joint.each == 1 else "rows"

    def draws(self, clusters: Sequence[Any] | None = None) -> pd.DataFrame:
        """Joint posterior draws.

        Parameters
        ----------
        clusters
            The labels of the clusters or areas wanted; by default all.

        Returns
        -------
        A row for each draw, and a column for each of those clusters or areas.
        """
        labels, joint = self._joint.labels, self._joint
        wanted = np.arange(len(labels)) if clusters is None else labels.get_indexer(list(dict.fromkeys(clusters)))
        if (wanted < 0).any():
            raise InputError(f"Some of these {self.rows} are not in the frame, whose ids look like {labels[0]!r}.")
        rows = (wanted[:, None] * joint.each + np.arange(joint.each)).ravel()
        remedy = f"Name fewer {self.rows}, or predict with fewer draws."
        limits.require_within(joint.count * len(rows), limits.STORED_VALUES // 2, "The number of values", remedy)
        place = np.full(len(labels) * joint.each, -1)
        place[rows] = np.arange(len(rows))
        found = np.empty((joint.count, len(rows)))
        for chosen, values in joint.map(lambda *block: block):
            kept = place[chosen] >= 0
            found[:, place[chosen][kept]] = values[:, kept]
        columns = with_categories(labels[wanted], joint.categories)
        return pd.DataFrame(found, pd.RangeIndex(joint.count, name="draw"), columns, copy=False)

    def aggregate(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The same quantity over all units of larger groups, from the same draws.

        It warns if the sample shows that a group's clusters share something that the model lacks.

        Parameters
        ----------
        by
            One or more columns of the frame, which must not vary within a predicted cluster or area. By default the
            one group is the whole population.

        Returns
        -------
        For each group its `estimate`, `se`, `lower`, `upper` and `cv`, and how many `clusters`, and `sampled` ones.
        """
        joint, (groups, values) = self._joint, self._joint.aggregate(by)
        table = pd.DataFrame(summarise(values, self._level), with_categories(groups.index, joint.categories), _SUMMARY)
        return table.assign(**{str(name): column.to_numpy().repeat(joint.each) for name, column in groups.items()})

    def diagnostics(self, direct: Any = None, max_cv: float = 0.2) -> AreaDiagnostics:
        """Compare the predictions with the direct estimates, and flag those too uncertain to publish.

        Parameters
        ----------
        direct
            A result of `direct()` for the same areas, or any table of them with `estimate` and `se`. By default the
            prediction's own direct columns serve.
        max_cv
            The coefficient of variation above which a prediction is flagged as unreliable.

        Returns
        -------
        An object that prints its summary, and has a `table` with a row for each area and a `plot()`.
        """
        if not isinstance(max_cv, Real) or not 0 < float(max_cv) <= 1:
            raise InputError(f"max_cv must be a fraction above 0 and at most 1, such as 0.2, not {max_cv!r}.")
        units = pd.Series(self._units, with_categories(self._joint.labels, self._joint.categories)).astype("Int64")
        table = pd.DataFrame(self).assign(n=units)
        if direct is not None:
            table = table.assign(**read_direct(direct, table.index))
        found = diagnose(table, self.description, max_cv, self._joint.each > 1)
        announce(found.notes)
        return found

    def _ranks(self) -> Array:
        """(draws, areas), with 1 for the lowest and ties broken at random."""
        joint, count = self._joint, len(self._joint.labels)
        if joint.each > 1:
            raise InputError('Ranks need one number for each area. Predict with threshold=, or with quantity="mean".')
        kept = max(min(joint.count, _RANKED_VALUES // count), 100)
        rows = np.unique(np.linspace(0, joint.count - 1, kept).astype(int))
        values, rng = np.empty((len(rows), count)), np.random.Generator(np.random.SFC64([joint.seed, 4]))
        for chosen, found in joint.map(lambda *block: block):
            values[:, chosen] = found[rows]
        for row in values:
            shuffle = rng.permutation(count)
            row[shuffle[np.argsort(row[shuffle])]] = np.arange(1, count + 1)
        return values

    def ranks(self, share: float = 0.1) -> pd.DataFrame:
        """Where each cluster or area stands among all. Draws are thinned to 50 million values in all.

        Parameters
        ----------
        share
            The fraction of areas that counts as the bottom, and as the top.

        Returns
        -------
        The expected `rank` (1 is the lowest) with its interval, and the chances of being lowest, in the bottom, in the
        top, and highest.
        """
        require_fraction("share", share)
        ranks, count, parts = self._ranks(), len(self._joint.labels), []
        edge = max(round(share * count), 1)
        for block in blocks(count, 2_000_000 // len(ranks)):
            some = ranks[:, block]
            events = [some == 1, some <= edge, some > count - edge, some == count]
            parts.append(np.column_stack([summarise(some, self._level)[:, [0, 2, 3]], np.mean(events, axis=1).T]))
        names = ["rank", "lower", "upper", "p_lowest", "p_bottom", "p_top", "p_highest"]
        return pd.DataFrame(np.vstack(parts), self._joint.labels, names)

    def rank_probabilities(self) -> pd.DataFrame:
        """Returns the probability of every rank (columns; 1 is the lowest) for every cluster or area."""
        labels = self._joint.labels
        limits.require_within(
            len(labels) ** 2, limits.STORED_VALUES // 5, "The table's number of cells", "Use ranks()."
        )
        ranks = self._ranks().astype(int)
        counts = np.array([np.bincount(column - 1, minlength=len(labels)) for column in ranks.T])
        return pd.DataFrame(counts / len(ranks), labels, pd.RangeIndex(1, len(labels) + 1, name="rank"))

    def plot(self) -> Any:
        """Returns a matplotlib Figure: a caterpillar plot or, for an ordinal outcome, each area's stacked shares."""
        if categories := self._joint.categories:
            shares = self["estimate"].unstack().reindex(self._joint.labels)[list(categories)]
            return area_plots.stacked_shares(shares, self.description, self.rows)
        return area_plots.caterpillar(pd.DataFrame(self), self.description, self._level, self.rows)

    def map(self, boundaries: Any = None, on: Any = None, max_cv: float = 0.2, **named: Any) -> Any:  # type: ignore[override]
        """Map the estimate, the direct estimate and the uncertainty side by side. It needs the `maps` extra.

        Parameters
        ----------
        boundaries
            A GeoDataFrame, or the path of a GeoJSON file, GeoPackage or shapefile.
        on
            Its column of ids. By default it is the one that holds the most areas.
        max_cv
            The coefficient of variation above which an area is marked as unreliable.
        **named
            Given a function in place of boundaries, this is `DataFrame.map`, and takes its arguments.

        Returns
        -------
        A matplotlib Figure, in an equal-area projection.
        """
        if callable(boundaries) or named:
            return pd.DataFrame(self).map(*(each for each in (boundaries, on) if each is not None), **named)
        require_fraction("max_cv", max_cv)
        if self.categories:
            raise InputError('A map needs one number for each area. Predict with threshold=, or with quantity="mean".')
        read = read_boundaries(boundaries, self._joint.labels, on)
        announce(read.places(self._joint.labels)[1])
        return area_map(self, read, self._level, max_cv).figure


def area_map(prediction: Prediction, boundaries: Boundaries, level: float, max_cv: float) -> AreaMap:
    places = boundaries.places(prediction.index)[0]
    return AreaMap(pd.DataFrame(prediction), boundaries.shapes, places, prediction.description, level, max_cv)


def summarise(draws: Array, level: float) -> Array:
    """Estimate, se, lower, upper and cv as columns, from (draws, items)."""
    if len(parts := list(blocks(draws.shape[1], 1_000_000 // len(draws)))) > 1:
        return np.vstack([summarise(draws[:, part], level) for part in parts])
    ordered = np.array(draws.T, dtype=float, order="C")
    ordered.sort(axis=1)
    places = (len(draws) - 1) * np.array([1 - level, 1 + level]) / 2
    below, share = np.floor(places).astype(int), places % 1
    ends = ordered[:, below] + share * (ordered[:, np.minimum(below + 1, len(draws) - 1)] - ordered[:, below])
    mean = ordered.mean(axis=1)
    ordered -= mean[:, None]
    se = np.sqrt(np.einsum("ad,ad->a", ordered, ordered) / (len(draws) - 1))
    with np.errstate(all="ignore"):
        return np.column_stack([mean, se, ends, se / np.abs(mean)])
