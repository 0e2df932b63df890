"""What statistical offices publish beside model-based estimates: a comparison with the direct ones, and reliability."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.report import area_plots
from samplemodel.report.tables import Printable
from samplemodel.results.result import Result
from samplemodel.survey.ids import match_ids

_FEWEST_AREAS, _SHOWN = 5, 10


@dataclass(frozen=True, eq=False, repr=False)
class AreaDiagnostics(Printable):
    """Predictions beside direct estimates.

    Attributes
    ----------
    table
        For each area: its number of sampled units `n`; `direct`, `direct_se` and `direct_cv`; the prediction's
        `estimate`, `se` and `cv`; `cv_gain`, the direct CV over the model's; `z`, the gap between the two estimates
        over the root of their summed variances; and `unreliable`, which is true where `cv` exceeds `max_cv`.
    facts
        The summary over all areas, in words.
    """

    table: pd.DataFrame
    facts: dict[str, str]
    notes: tuple[Note, ...]
    description: str
    max_cv: float

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note | str]]:
        more = [f"... and {len(self.table) - _SHOWN:,} more rows in .table"] * (len(self.table) > _SHOWN)
        return f"Diagnostics for the {self.description}", self.facts, self.table.head(_SHOWN), [*more, *self.notes]

    def plot(self) -> Any:
        """Direct against model estimates, and both CVs by sample size, as a matplotlib Figure."""
        return area_plots.diagnostics(self.table, self.description, self.max_cv)


def diagnose(predicted: pd.DataFrame, description: str, max_cv: float, categories: bool = False) -> AreaDiagnostics:
    """From a table with the columns n, direct, direct_se, estimate, se and cv, and a row an area or category."""
    # An error of zero says only that the few sampled units were alike.
    usable = predicted["direct_se"].where(predicted["direct_se"] > 1e-9 * predicted["direct"].abs())
    direct_cv = (usable / predicted["direct"].abs()).replace(np.inf, np.nan)
    table = (
        predicted[["n", "direct", "direct_se"]].assign(direct_cv=direct_cv).join(predicted[["estimate", "se", "cv"]])
    )
    table["cv_gain"] = direct_cv / table["cv"].where(table["cv"] > 1e-9)
    table["z"] = (table["direct"] - table["estimate"]) / np.hypot(usable, table["se"])
    table["unreliable"] = table["cv"] > max_cv
    compared, both = table[table["z"].notna()], table[table["direct"].notna()]
    rows = "Areas times categories" if categories else "Areas"
    facts = {
        rows: f"{len(table):,}, of which {len(both):,} have a direct estimate and {len(compared):,} an error for it",
        "Unreliable": f"{table['unreliable'].sum():,} of {len(table):,} predictions have a CV above {max_cv:.0%}",
    }
    if len(compared) < _FEWEST_AREAS or both[["estimate", "direct"]].nunique().min() < 2:
        text = f"Fewer than {_FEWEST_AREAS} areas have a direct estimate with an error, so none is compared."
        notes = [Note(text, code="prediction.few-direct")]
        return AreaDiagnostics(table, facts, tuple(notes), description, max_cv)
    facts["Unreliable"] += f", as do {(direct_cv > max_cv).sum():,} of {direct_cv.notna().sum():,} direct estimates"
    facts["Median CV"] = (
        f"{compared['direct_cv'].median():.1%} direct and {compared['cv'].median():.1%} from the model, in the same "
        f"areas; the median gain is a factor of {compared['cv_gain'].median():.2f}"
    )
    correlation = both["direct"].corr(both["estimate"])
    slope = correlation * both["direct"].std() / both["estimate"].std()
    # An area's shares sum to 1 in both, so their mean gap would be zero whatever the model.
    gaps = both["direct"] - both["estimate"]
    mean_gap = "" if categories else f"direct less model averages {gaps.mean():.3g} (standard error {gaps.sem():.2g}); "
    facts["Direct against model"] = (
        f"{mean_gap}correlation {correlation:.2f}; slope {slope:.2f}, which shrinkage alone lifts above 1"
    )
    # An error from a few clusters is itself noisy, so z has heavy tails, and a count resists them better than a sum.
    wald, apart = float((compared["z"] ** 2).sum()), compared.index[compared["z"].abs() > 1.96]
    facts["Agreement"] = (
        f"{len(apart):,} of {len(compared):,} have |z| above 1.96; the sum of z² is {wald:.1f} on "
        f"{len(compared):,} degrees of freedom (p = {special.chdtrc(len(compared), wald):.3f})"
    )
    notes = []
    if special.bdtrc(len(apart) - 1, len(compared), 0.05) < 0.01:
        text = (
            f"The predictions differ from the direct estimates more often than chance allows, in {listing(apart)}. "
            "Look at the plot and at fit.check(); a transform, a covariate or a level of the model may be missing."
        )
        notes.append(Note(text, DataWarning, "prediction.direct-disagrees"))
    return AreaDiagnostics(table, facts, tuple(notes), description, max_cv)


def read_direct(direct: Any, areas: pd.Index) -> pd.DataFrame:
    """The columns direct, direct_se and perhaps n for these areas, from a result of `direct()` or its summary."""
    table = direct.summary() if isinstance(direct, Result) else direct
    if not isinstance(table, pd.DataFrame) or not {"estimate", "se"} <= set(table.columns) or not table.index.is_unique:
        raise InputError("direct must be a result of direct(), or a table with estimate and se in one row an area.")
    if isinstance(areas, pd.MultiIndex) or isinstance(table.index, pd.MultiIndex):
        found = table.index.to_flat_index().get_indexer(areas.to_flat_index())
    else:
        found = match_ids(np.asarray(areas), np.asarray(table.index))
    if (found < 0).all():
        raise InputError(
            f"The direct estimates are for {listing(table.index)}, and the predictions for {listing(areas)}. Give "
            "both the same by=."
        )
    table = table.filter(["estimate", "se", "n"]).rename(columns={"estimate": "direct", "se": "direct_se"})
    return table.reset_index(drop=True).reindex(found).set_axis(areas)
