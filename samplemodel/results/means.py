"""The table of marginal means, with its plot and its differences."""

import itertools
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplemodel.core.errors import InputError, Note, listing
from samplemodel.inference.margins import Margins
from samplemodel.inference.model import Model
from samplemodel.report.means_plot import means_plot
from samplemodel.results.noted import NotedTable


class MarginalMeans(NotedTable):
    """A DataFrame with the `estimate`, `se`, `lower` and `upper` of each mean, indexed by the covariates' values."""

    _metadata: ClassVar[list[str]] = ["notes", "_margins", "_level", "_outcome"]
    _margins: Margins
    _level: float
    _outcome: str

    @classmethod
    def from_margins(cls, margins: Margins, level: float, outcome: str, notes: Iterable[Note]) -> "MarginalMeans":
        means = cls.of(margins.estimates.table(level).set_axis(margins.index), (*notes, *margins.notes))
        means._margins, means._level, means._outcome = margins, level, outcome
        return means

    def summary(self) -> pd.DataFrame:
        """The means as a plain DataFrame."""
        return pd.DataFrame(self).copy()

    def plot(self) -> Any:  # type: ignore[override]
        """The means and their intervals against the first term, as a matplotlib Figure."""
        return means_plot(self.summary(), self._outcome, self._level, self._margins.continuous)

    def differences(self, reference: Any = None) -> pd.DataFrame:
        """Differences between the values of the first term, within each combination of any others.

        Parameters
        ----------
        reference
            The value from which the others differ. By default every pair is compared.

        Returns
        -------
        A row for each difference, with the columns of `contrast`. The p-values are not adjusted for their number.
        """
        index = self._margins.index
        values = list(index.get_level_values(0).unique())
        labels = [str(value) for value in values]
        if len(values) < 2:
            raise InputError("There is one mean, so nothing to compare. Name a term, or give two values in at=.")
        if reference is None:
            pairs = [(later, earlier) for earlier, later in itertools.combinations(range(len(values)), 2)]
        elif reference in values or str(reference) in labels:
            base = values.index(reference) if reference in values else labels.index(str(reference))
            pairs = [(other, base) for other in range(len(values)) if other != base]
        else:
            raise InputError(f"{index.names[0]} has no mean at {reference!r}. There are {listing(values, 40)}.")
        # The first term runs slowest, so each of its values holds one block of rows.
        blocks = np.eye(len(index)).reshape(len(values), -1, len(index))
        others = [key[1:] for key in index[: blocks.shape[1]]] if index.nlevels > 1 else [()]
        keys = [(f"{labels[a]} - {labels[b]}", *rest) for a, b in pairs for rest in others]
        matrix = np.vstack([blocks[a] - blocks[b] for a, b in pairs])
        table = self._margins.estimates.linear(matrix, [str(key) for key in keys]).table_with_tests(self._level)
        rows = pd.MultiIndex.from_tuples(keys, names=index.names)
        return NotedTable.of(table.set_axis(rows if index.nlevels > 1 else rows.get_level_values(0)), self.notes)


def describe_means(model: Model, shares: bool) -> tuple[str, list[Note]]:
    """The label of the plot's axis, and notes on the scale of the means."""
    family, formula = model.sample.family, model.sample.formula
    response = formula.restore(formula.response)
    if shares or family.has_trials:
        return f"Share of {response if shares else 'successes'}", []
    notes = []
    if model.transform:
        text = f"These are means of {response} itself, not on the {model.transform.name} scale."
        notes.append(Note(text, code="table.original-scale"))
    if family.categories:
        pairs = zip(family.categories, family.support(), strict=True)
        scores = [f"{name} = {value:g}" for name, value in pairs if name != f"{value:g}"]
        coding = f", with {listing(scores, 12)}" if scores else ""
        text = f"These are mean scores{coding}. For each category's share, pass shares=True."
        notes.append(Note(text, code="table.mean-scores"))
    return f"Mean of {response}", notes
