"""Several results in one table and one plot."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.core.output import PathLike
from samplemodel.core.sheets import write_csv
from samplemodel.report import plots
from samplemodel.report.tables import Printable
from samplemodel.results.result import Result, attributed_notes

_COLUMNS = ["method", "parameter", "estimate", "se", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
_SHARED_FACTS = ("Formula", "Family", "Data", "Design", "Plausible values", "Imputations")
_REFERENCES = ("sample-model", "calibrated")


class Comparison(Printable):
    """The result of `compare`.

    Attributes
    ----------
    table
        A row for each parameter and method. `relative_length` is the interval's length over the sample model's, and
        `posterior_quantile` the share of the sample model's draws below the estimate.
    results
        The results, by their labels in the table. A calibrated result comes first, as it is the one to report.
    reference
        The label of the sample model or, in its absence, of the calibrated result that stands in for it.
    """

    def __init__(self, results: Mapping[str, Result], level: float = 0.95) -> None:
        results = dict(sorted(results.items(), key=lambda item: item[1].method != "calibrated"))
        self.results, self.level = results, level
        summaries = {label: result.summary(level) for label, result in results.items()}
        self.reference = next(
            (label for method in _REFERENCES for label, result in results.items() if result.method == method), None
        )
        parts = []
        for label, summary in summaries.items():
            part = summary.reset_index().assign(method=label).reindex(columns=_COLUMNS)
            part["relative_length"] = part["posterior_quantile"] = np.nan
            if self.reference is not None:
                reference = summaries[self.reference]
                lengths = (reference["upper"] - reference["lower"]).reindex(summary.index).to_numpy()
                part["relative_length"] = (part["upper"] - part["lower"]) / lengths
                if label != self.reference:
                    part["posterior_quantile"] = [
                        np.mean(results[self.reference].draws(name) < value) if name in reference.index else np.nan
                        for name, value in summary["estimate"].items()
                    ]
            parts.append(part.assign(converged=results[label].converged))
        table = pd.concat(parts, ignore_index=True)
        order = np.argsort(pd.factorize(table["parameter"])[0], kind="stable")
        self.table = table.iloc[order].reset_index(drop=True)

    @property
    def facts(self) -> dict[str, str]:
        """What the results have in common, and then what is each one's own."""
        every = [result.facts for result in self.results.values()]
        shared = {k: v for k, v in every[0].items() if k in _SHARED_FACTS and all(f.get(k) == v for f in every)}
        particular = {
            label: "; ".join(f"{name.lower()}: {value}" for name, value in result.facts.items() if name not in shared)
            for label, result in self.results.items()
        }
        return shared | particular

    @property
    def notes(self) -> list[Note]:
        """Each note once, with the methods that it concerns unless that is all of them."""
        notes = attributed_notes(self.results)
        if different := [name.lower() for name in ("Formula", "Family", "Data") if self._differ_in(name)]:
            notes.append(
                Note(f"The results differ in their {' and '.join(different)}.", DataWarning, "run.results-differ")
            )
        return sorted(notes, key=lambda note: note.category is None)

    def _differ_in(self, fact: str) -> bool:
        return len({"".join(result.facts.get(fact, "").split()) for result in self.results.values()}) > 1

    @property
    def shown(self) -> pd.DataFrame:
        """The table for reading: no empty column, and a mark on each method that did not converge."""
        table = self.table.assign(method=self.table["method"] + np.where(self.table["converged"], "", " (!)"))
        return table.drop(columns=["converged", "ess_tail"]).dropna(axis=1, how="all").set_index("parameter")

    def plot(self, truth: Mapping[str, float] | None = None) -> Any:
        """A forest plot with a panel for each parameter, as a matplotlib Figure. `truth` adds dashed lines.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, which `savefig` writes to a file.
        """
        return plots.forest(self.shown.reset_index(), self.level, truth)

    def to_csv(self, path: PathLike) -> None:
        """Write `table` to the file at `path`."""
        write_csv(self.table, path)

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note]]:
        failed = "" if self.table["converged"].all() else "; (!) marks a fit that did NOT CONVERGE"
        return f"Estimates with {100 * self.level:g}% intervals{failed}", self.facts, self.shown, self.notes


def compare(*results: Result, level: float = 0.95) -> Comparison:
    """Set the answers of several methods to one model side by side.

    Parameters
    ----------
    *results
        Fitted results. A method that occurs more than once is numbered: `pw`, `pw (2)`.
    level
        Of the intervals.

    Returns
    -------
    A `Comparison`, which prints, and has `table`, `plot()` and `to_csv(path)`.

    See Also
    --------
    model_table : Sets different models side by side, for a journal.

    Examples
    --------
    >>> import numpy as np, pandas as pd, samplemodel
    >>> rng, school = np.random.default_rng(1), np.arange(600) // 10
    >>> data = pd.DataFrame({"school": school, "y": rng.normal(size=60)[school] + rng.normal(size=600)})
    >>> fits = [method("y ~ 1 + (1 | school)", data) for method in (samplemodel.pw, samplemodel.wee)]
    >>> list(compare(*fits).results)
    ['pw', 'wee']
    """
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("compare takes one or more fitted results, as in compare(model.fit(), pw(formula, data)).")
    seen: Counter[str] = Counter()
    labelled = {}
    for result in results:
        seen[result.method] += 1
        labelled[result.method + (f" ({seen[result.method]})" if seen[result.method] > 1 else "")] = result
    return Comparison(labelled, level)
