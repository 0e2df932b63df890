"""Turns replicates into figures with Monte Carlo errors, beside the published ones."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceWarning, DataWarning, Note
from samplemodel.report.tables import Printable, html_block, number, text_block
from samplemodel.simulate.overview import MEANS, overview
from samplemodel.simulate.study import FIELDS, Study

_KEYS = ["scenario", "method", "parameter"]
GAP_LIMIT = 3


def _measures(means: Array, count: int) -> dict[str, Array]:
    m = dict(zip(FIELDS, means, strict=True))
    sd = np.sqrt(np.maximum(m["squared_error"] - m["error"] ** 2, 0) * count / (count - 1))
    truth = np.where(np.abs(m["truth"]) > 1e-12, np.abs(m["truth"]), np.nan)
    return {
        "mean": m["estimate"],
        "bias": m["error"],
        "relative_bias": 100 * m["error"] / truth,
        "sd": sd,
        "bias_ratio": 100 * m["error"] / sd,
        "rmse": np.sqrt(m["squared_error"]),
        "relative_rmse": 100 * np.sqrt(m["squared_error"]) / truth,
        "coverage": 100 * m["covered"],
        "lower_miss": 100 * m["lower_miss"],
        "upper_miss": 100 * m["upper_miss"],
        "length": m["length"],
        "interval_score": m["interval_score"],
        "mean_se": m["se"],
        "variance_bias": 100 * (m["variance"] / m["squared_error"] - 1),
    }


def _figures(values: Array) -> dict[str, float]:
    """Every measure is a function of means over replicates, so one jackknife gives all the Monte Carlo errors."""
    present, count = np.isfinite(values), len(values)
    filled = np.where(present, values, 0)
    with np.errstate(all="ignore"):
        whole = _measures(filled.sum(axis=0) / present.sum(axis=0), max(count, 2))
        without = _measures(((filled.sum(axis=0) - filled) / (present.sum(axis=0) - present)).T, max(count, 2))
        pairs = [
            {name: float(whole[name]), f"{name}_mcse": float(without[name].std() * (count - 1) ** 0.5)}
            for name in whole
        ]
    return {"truth": float(values[:, 0].mean())} | {name: value for pair in pairs for name, value in pair.items()}


@dataclass(eq=False, repr=False)
class StudyResult(Printable):
    """
    Attributes
    ----------
    table
        A row for each scenario, method and parameter. Each measure has its Monte Carlo error in `<measure>_mcse`, and
        any published figure in `<measure>_published`. Relative measures (to the truth's absolute value),
        coverage and misses are in percent.
        Unconverged replicates are included and counted; failed ones are left out and counted.
    published
        A row for each published figure. `gap` is our figure less theirs, in Monte Carlo errors of that difference.
    overview
        For a study with `groups`, a row for each group and method, over its `cells`: the parameters of its scenarios.
        It has their mean `coverage`, and their mean `rmse_ratio`, `length_ratio` and `score_ratio` to the reference
        method, each with its Monte Carlo error; then `worst_coverage` and `worst_rmse_ratio`.
    reference
        The method of those ratios.
    """

    name: str
    seed: int
    table: pd.DataFrame
    published: pd.DataFrame
    notes: tuple[Note, ...]
    overview: pd.DataFrame = field(default_factory=pd.DataFrame)
    reference: str | None = None

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note]]:
        table, shown = self.table, self.table[[*_KEYS, "replicates", "failed", "unconverged"]].copy()
        extra = [name for name in self.published["measure"].unique() if name != "bias"]
        for name in dict.fromkeys(["bias", *extra, "rmse", "coverage", "length"]):
            shown[name] = _with_errors(table, name)
            if f"{name}_published" in table:
                shown[name] += [f" [{v:g}]" if np.isfinite(v) else "" for v in table[f"{name}_published"]]
        legend = "± one Monte Carlo error; coverage in percent" + "; [published]" * bool(extra)
        return f"Study {self.name}", {"Seed": str(self.seed), "Figures": legend}, shown, self.notes

    def _overview_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, list[str]]:
        shown = self.overview.drop(columns=self.overview.filter(like="_mcse").columns)
        shown = shown.assign(**{name: _with_errors(self.overview, name) for name in MEANS})
        shown = shown.assign(
            worst_coverage=shown["worst_coverage"].map("{:.1f}".format),
            worst_rmse_ratio=shown["worst_rmse_ratio"].map("{:.2f}".format),
        )
        legend = "means over the cells, which are each scenario's parameters"
        return "Overview", {"Figures": legend + f"; ratios to {self.reference}" * bool(self.reference)}, shown, []

    def __repr__(self) -> str:
        return super().__repr__() + ("" if self.overview.empty else f"\n\n{text_block(*self._overview_parts())}")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + ("" if self.overview.empty else html_block(*self._overview_parts()))


def _with_errors(table: pd.DataFrame, measure: str) -> list[str]:
    pairs = zip(table[measure], table[f"{measure}_mcse"], strict=True)
    return [f"{number(v, 10 * e)} ±{number(e, 10 * e)}" if np.isfinite(v) else "" for v, e in pairs]


def summarise(study: Study, records: Sequence[dict[str, Any]], seed: int) -> StudyResult:
    values: dict[tuple[str, str], dict[str, list[Any]]] = {}
    owner: dict[tuple[str, str], tuple[str, str]] = {}
    unconverged, failed, errors = (Counter[Any]() for _ in range(3))
    for record in records:
        for method, outcome in record["methods"].items():
            key = (record["scenario"], method)
            if "error" in outcome:
                failed[key] += 1
                errors[f"{method}: {outcome['error']}"] += 1
                continue
            owner[key] = (record["scenario"], outcome["estimator"])
            unconverged[key] += not outcome["converged"]
            for parameter, row in outcome["values"].items():
                values.setdefault(key, {}).setdefault(parameter, []).append(row)
    rows: list[tuple[Any, ...]] = [
        (*key, parameter, len(kept), failed[owner[key]], unconverged[key], _figures(np.array(kept)))
        for key, parameters in values.items()
        for parameter, kept in parameters.items()
    ]
    nothing = _figures(np.full((2, len(FIELDS)), np.nan))
    rows += [(*key, "", 0, count, 0, nothing) for key, count in failed.items() if key not in owner.values()]
    table = pd.DataFrame([row[:-1] for row in rows], columns=[*_KEYS, "replicates", "failed", "unconverged"])
    table = table.join(pd.DataFrame([row[-1] for row in rows]))

    notes = [
        Note(f"{count} replicates failed in {message}", DataWarning, "study.failures")
        for message, count in errors.most_common(5)
    ]
    if total := sum({owner[key]: count for key, count in unconverged.items()}.values()):
        text = f"{total} fits missed a convergence threshold. They are included in the figures."
        notes.append(Note(text, ConvergenceWarning, "study.not-converged"))
    published = _beside_published(table, study.published)
    for measure, figures in published.groupby("measure", sort=False):
        found = table[_KEYS].merge(figures, how="left", on=_KEYS)["published"]
        table.insert(table.columns.get_loc(f"{measure}_mcse") + 1, f"{measure}_published", found)
    if len(published):
        wide = int((published["gap"].abs() > GAP_LIMIT).sum())
        text = f"{wide} of {len(published)} published figures lie more than {GAP_LIMIT} Monte Carlo errors from ours."
        notes.append(Note(text, code="study.gaps"))
    return StudyResult(study.name, seed, table, published, tuple(notes), overview(study, records), study.reference)


def _beside_published(table: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """The published figure's own error is ours, scaled to its number of replicates, together with its rounding."""
    columns = [*_KEYS, "measure", "value", "mcse", "published", "gap"]
    if published is None:
        return pd.DataFrame(columns=columns)
    both = published.merge(table, on=_KEYS)
    ours = [(row[row["measure"]], row[row["measure"] + "_mcse"]) for row in both.to_dict("records")]
    both[["value", "mcse"]] = np.array(ours).reshape(-1, 2)
    rounding = np.array([10.0 ** -len(str(value).partition(".")[2]) for value in both["published"]])
    both["published"] = both["published"].astype(float)
    count, theirs = both["replicates"], both["published_replicates"]
    pooled = (both["value"] * count + both["published"] * theirs) / (count + theirs)
    is_share = both["measure"].isin(["coverage", "lower_miss", "upper_miss"])
    variance = np.where(is_share, pooled * (100 - pooled), both["mcse"] ** 2 * count) * (1 / count + 1 / theirs)
    variance = variance + rounding**2 / 12
    return both.assign(gap=(both["value"] - both["published"]) / np.sqrt(variance))[columns]
