"""The table of predictions, with what can be made from their joint draws."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplemodel.areas.diagnostics import AreaDiagnostics, diagnose, read_direct
from samplemodel.areas.direct import direct_estimates
from samplemodel.areas.frames.frame import Frame, Standing
from samplemodel.areas.groups import Groups, group_areas
from samplemodel.areas.request import Request
from samplemodel.areas.simulation import caveats
from samplemodel.areas.simulation.averages import Block
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.joint import Joint
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.bayes.draws import Draws
from samplemodel.bayes.specification import Specification
from samplemodel.core import limits
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import InputError, Note, announce, require_fraction
from samplemodel.report import area_plots
from samplemodel.report.tables import html_block, text_table, wrapped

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
    notes
        Approximations and warnings.
    """

    _metadata: ClassVar[list[str]] = ["notes", "quantity", "description", "rows", "_joint", "_level", "_units"]
    notes: tuple[Note, ...]
    quantity: str
    description: str
    rows: str
    _joint: Joint
    _level: float
    _units: Array

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @classmethod
    def simulate(
        cls,
        posteriors: list[tuple[Specification, Draws]],
        request: Request,
        survey: pd.DataFrame,
        level: float,
        tasks: Tasks,
    ) -> "Prediction":
        """From a specification and its draws for each imputation. `survey` has the sample's rows, in its order."""
        require_fraction("level", level)
        frame, spec, rng = request.frame, posteriors[0][0], tasks.generator(3)
        joint = Joint.simulate(request, [Part.of(*posterior, frame, rng) for posterior in posteriors], tasks)
        each, areas = (
            joint.columns_an_area,
            Groups(frame.areas.labels, np.arange(len(frame.areas)), frame.areas.columns),
        )

        def summarise(block: Block) -> tuple[Array, Array]:
            rows, values = joint.columns(block)
            return rows, _summarise(values, level)

        summary = np.empty((len(areas) * each, len(_SUMMARY)))
        for rows, found in joint.map(summarise):
            summary[rows] = found
        direct = direct_estimates([spec for spec, _ in posteriors], frame, request.indicator, survey)
        sampled = frame.cluster_counts(areas.code)[1] > 0 if direct.area_of_row is None else direct.units > 0
        size = _known_sizes(frame) if request.is_total else 1.0
        columns = {"sampled": np.repeat(sampled, each), **dict(zip(_SUMMARY, summary.T, strict=True))}
        columns |= {} if areas.columns else {"rule": np.repeat(_rules(spec, frame), each)}
        columns |= {"direct": direct.estimate * size, "direct_se": direct.se * size}

        result = cls(columns, _index(areas.labels, request))
        result.quantity, result.description = request.quantity, request.description
        result.rows = "areas" if areas.columns else "clusters"
        result._joint, result._level, result._units = joint, level, np.repeat(direct.units, each)
        notes = [*request.notes, *caveats.approximations(spec, request), *joint.notes, *direct.notes]
        notes += caveats.extrapolation(joint.parts[0], frame)
        if request.is_total or request.benchmark or len(frame.piece_area) > len(areas):
            notes += caveats.weighting(joint.parts[0], frame)
        notes += caveats.shared_by_groups(joint.parts[0], frame, areas)
        result.notes = (*notes, *caveats.shared_by_domains(joint.parts[0], frame, direct.area_of_row))
        return result

    def __repr__(self) -> str:
        more = [f"... and {len(self) - 10:,} more {self._row_name}"] if len(self) > 10 else []
        title = wrapped(f"Predicted {self.description}, with {100 * self._level:g}% intervals")
        return "\n".join([title, "", text_table(self.head(10)), *more, *map(wrapped, self.notes)])

    def _repr_html_(self) -> str:
        title = f"Predictions for {len(self):,} {self._row_name}; the first ten"
        return html_block(title, {"Quantity": self.description}, self.head(10), self.notes)

    @property
    def _row_name(self) -> str:
        return self.rows if self._joint.columns_an_area == 1 else "rows"

    @property
    def _labels(self) -> pd.Index:
        return self._joint.request.frame.areas.labels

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
        labels, joint = self._labels, self._joint
        wanted = np.arange(len(labels)) if clusters is None else labels.get_indexer(list(dict.fromkeys(clusters)))
        if (wanted < 0).any():
            raise InputError(f"Some of these {self.rows} are not in the frame, whose ids look like {labels[0]!r}.")
        rows = (wanted[:, None] * joint.columns_an_area + np.arange(joint.columns_an_area)).ravel()
        remedy = f"Name fewer {self.rows}, or predict with fewer draws."
        limits.require_within(joint.draw_count * len(rows), limits.STORED_VALUES // 2, "The number of values", remedy)
        place = np.full(len(labels) * joint.columns_an_area, -1)
        place[rows] = np.arange(len(rows))
        found = np.empty((joint.draw_count, len(rows)))
        for chosen, values in joint.map(joint.columns):
            kept = place[chosen] >= 0
            found[:, place[chosen][kept]] = values[:, kept]
        columns = _index(labels[wanted], joint.request)
        return pd.DataFrame(found, pd.RangeIndex(joint.draw_count, name="draw"), columns, copy=False)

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
        joint, frame = self._joint, self._joint.request.frame
        if not frame.counts_known:
            raise InputError("An aggregate needs each cluster's number of units. Name the frame's column with units=.")
        groups, part = group_areas(frame.table, frame.areas, by), joint.parts[0]
        announce([*caveats.weighting(part, frame), *caveats.shared_by_groups(part, frame, groups)])
        summary = _summarise(joint.columns(joint.grouped(groups.code))[1], self._level)
        clusters, sampled = np.repeat(frame.cluster_counts(groups.code), joint.columns_an_area, axis=1)
        table = pd.DataFrame(summary, _index(groups.labels, joint.request), _SUMMARY)
        return table.assign(clusters=clusters, sampled=sampled)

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
        units = pd.Series(self._units, _index(self._labels, self._joint.request)).astype("Int64")
        table = pd.DataFrame(self).assign(n=units)
        if direct is not None:
            table = table.assign(**read_direct(direct, table.index))
        found = diagnose(table, self.description, max_cv, self._joint.columns_an_area > 1)
        announce(found.notes)
        return found

    def _ranks(self) -> Array:
        """(draws, areas), with 1 for the lowest and ties broken at random."""
        joint, count = self._joint, len(self._labels)
        if joint.columns_an_area > 1:
            raise InputError('Ranks need one number for each area. Predict with threshold=, or with quantity="mean".')
        kept = max(min(joint.draw_count, _RANKED_VALUES // count), 100)
        rows = np.unique(np.linspace(0, joint.draw_count - 1, kept).astype(int))
        values, rng = np.empty((len(rows), count)), joint.source.tasks.generator(4)
        for chosen, found in joint.map(joint.columns):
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
        ranks, count, parts = self._ranks(), len(self._labels), []
        edge = max(round(share * count), 1)
        for block in blocks(count, 2_000_000 // len(ranks)):
            some = ranks[:, block]
            events = [some == 1, some <= edge, some > count - edge, some == count]
            parts.append(np.column_stack([_summarise(some, self._level)[:, [0, 2, 3]], np.mean(events, axis=1).T]))
        names = ["rank", "lower", "upper", "p_lowest", "p_bottom", "p_top", "p_highest"]
        return pd.DataFrame(np.vstack(parts), self._labels, names)

    def rank_probabilities(self) -> pd.DataFrame:
        """Returns the probability of every rank (columns; 1 is the lowest) for every cluster or area."""
        labels = self._labels
        limits.require_within(
            len(labels) ** 2, limits.STORED_VALUES // 5, "The table's number of cells", "Use ranks()."
        )
        ranks = self._ranks().astype(int)
        counts = np.array([np.bincount(column - 1, minlength=len(labels)) for column in ranks.T])
        return pd.DataFrame(counts / len(ranks), labels, pd.RangeIndex(1, len(labels) + 1, name="rank"))

    def plot(self) -> Any:
        """Returns a matplotlib Figure: a caterpillar plot or, for an ordinal outcome, each area's stacked shares."""
        if categories := self._joint.request.indicator.categories:
            shares = self["estimate"].unstack().reindex(self._labels)[list(categories)]
            return area_plots.stacked_shares(shares, self.description, self.rows)
        return area_plots.caterpillar(pd.DataFrame(self), self.description, self._level, self.rows)


def _summarise(draws: Array, level: float) -> Array:
    """Estimate, se, lower, upper and cv as columns, from (draws, items)."""
    if len(parts := list(blocks(draws.shape[1], 1_000_000 // len(draws)))) > 1:
        return np.vstack([_summarise(draws[:, part], level) for part in parts])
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


def _index(labels: pd.Index, request: Request) -> pd.Index:
    """The labels of areas, each with every category if there are any."""
    categories = request.indicator.categories
    if not categories:
        return labels
    levels = [labels.get_level_values(k).repeat(len(categories)) for k in range(labels.nlevels)]
    category = pd.CategoricalIndex(list(categories) * len(labels), categories, ordered=True, name="category")
    return pd.MultiIndex.from_arrays([*levels, category])


def _known_sizes(frame: Frame) -> Array:
    """The people in each area, or NaN where a cluster's number of units is unknown."""
    cells = frame.cells
    people = cells.count * cells.weight if frame.is_census else frame.count[cells.units.cluster]
    return np.bincount(frame.piece_area[cells.piece], people)


def _rules(spec: Specification, frame: Frame) -> Array:
    """Where each cluster's effect comes from."""
    leaning = (frame.standing == Standing.PASSED_OVER) & bool(spec.cluster and spec.cluster.selects)
    conditions = [frame.standing == Standing.SAMPLED, frame.by_units, ~np.isnan(frame.clusters.log_size), leaning]
    return np.select(conditions, ["sampled", "given units", "given size", "complement"], "population")
