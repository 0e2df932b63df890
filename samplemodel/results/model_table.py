"""Several models side by side, as journals print them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from samplemodel.core.errors import InputError, Note, listing, require_choice, require_count, require_fraction
from samplemodel.core.output import PathLike, atomic
from samplemodel.core.sheets import csv_text
from samplemodel.core.text import spreadsheet_safe
from samplemodel.inference.expressions import unknown_parameter
from samplemodel.report.journal import JournalTable, Row
from samplemodel.report.tables import number
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.results.result import attributed_notes

_COLUMNS = ["estimate", "se", "lower", "upper", "p_value"]
_STARS = (0.05, 0.01, 0.001)
_MOST_DIGITS = 15


class ModelTable:
    """The result of `model_table`. It prints in a terminal and in a notebook.

    Each `to_` method returns the text, and also writes it to `path` if one is given.

    Attributes
    ----------
    table
        The unrounded numbers: a row for each parameter and count, and for each model the columns `estimate`, `se`,
        `lower`, `upper` and `p_value`. Counts stand under `estimate`.
    notes
        The models' warnings.
    """

    def __init__(self, table: pd.DataFrame, layout: JournalTable, notes: Sequence[Note]) -> None:
        self.table, self.notes, self._layout = table, tuple(notes), layout

    def to_markdown(self, path: PathLike | None = None) -> str:
        """A pipe table, with the notes beneath it.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Returns
        -------
        str
            The text.
        """
        return _written(self._layout.markdown(), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A `tabular` that needs no package, with the notes beneath it.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Returns
        -------
        str
            The text.
        """
        return _written(self._layout.latex(), path)

    def to_html(self, path: PathLike | None = None) -> str:
        """A fragment with the table and its notes.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Returns
        -------
        str
            The text.
        """
        return _written(self._layout.html(), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """The numbers of `table`, then the notes. A spreadsheet would read a printed `(0.12)` as a negative number.

        Parameters
        ----------
        path
            A file to write the text to as well.

        Returns
        -------
        str
            The text.
        """
        flat = self.table.set_axis([spreadsheet_safe(f"{model} {name}") for model, name in self.table.columns], axis=1)
        notes = pd.DataFrame(np.nan, pd.Index(map(str, self.notes), dtype=object), flat.columns)
        rows = pd.concat([flat, notes]).rename(index=spreadsheet_safe)
        return _written(csv_text(rows, index_label="parameter", float_format="%.15g"), path)

    def __repr__(self) -> str:
        return self._layout.text()

    def _repr_html_(self) -> str:
        return self._layout.html()


def model_table(
    *results: MultilevelResult,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    uncertainty: str = "se",
    level: float = 0.95,
    digits: int | None = None,
    stars: bool = True,
    ratios: bool = False,
) -> ModelTable:
    """Set models side by side: coefficients, variances, and the numbers of units and clusters.

    Parameters
    ----------
    *results
        Fitted multilevel models, by any method.
    names
        A heading for each model. By default they are numbered.
    labels
        Words to print in place of parameters' names.
    uncertainty
        What stands under each estimate: "se" or "interval".
    level
        Of the intervals.
    digits
        Decimals. By default each row has as many as show two digits of its smallest standard error.
    stars
        Whether to mark coefficients by their p-values.
    ratios
        Whether to give coefficients as odds or rate ratios. Cuts and variances stay as they are.

    Returns
    -------
    A `ModelTable`, with `to_markdown`, `to_latex`, `to_html` and `to_csv`.

    See Also
    --------
    compare : Sets several methods' answers to one model side by side.

    Examples
    --------
    >>> import numpy as np, pandas as pd, samplemodel
    >>> rng, school = np.random.default_rng(1), np.arange(600) // 10
    >>> data = pd.DataFrame({"school": school, "x": rng.normal(size=600)})
    >>> data["y"] = data.x + rng.normal(size=60)[school] + rng.normal(size=600)
    >>> fits = [samplemodel.pw(f"y ~ {terms} + (1 | school)", data) for terms in ("1", "x")]
    >>> print(model_table(*fits, names=["Empty", "Full"]).to_markdown().splitlines()[0])
    |  | Empty | Full |
    """
    require_choice("uncertainty", uncertainty, ("se", "interval"))
    require_fraction("level", level)
    if digits is not None:
        require_count("digits", digits, 0)
        digits = min(digits, _MOST_DIGITS)
    models = _headed(results, names)
    parts = {name: _numbers(result, level, ratios) for name, result in models.items()}
    blocks = [_merged([part[block].index for part in parts.values()]) for block in range(2)]
    parameters = list(dict.fromkeys(name for block in blocks for name in block))
    shown = _read_labels(labels, parameters)
    estimates = pd.concat({name: pd.concat(part).reindex(parameters) for name, part in parts.items()}, axis=1)
    counts = _counts(models)

    body = [
        [row for name in block for row in _rows(shown[name], estimates.loc[name], uncertainty, digits, stars)]
        for block in blocks
    ]
    counted = [[name, *("" if math.isnan(n) else f"{n:,.0f}" for n in row)] for name, row in counts.iterrows()]
    notes = [note for note in attributed_notes(models) if note.category]
    foot = [_legend(models, uncertainty, level, stars, ratios), *map(str, notes)]
    layout = JournalTable(["", *models], [*body, [*counted, *_descriptions(models)]], foot)

    counts.columns = pd.MultiIndex.from_product([counts.columns, ["estimate"]])
    table = pd.concat([estimates.rename(index=shown), counts.reindex(columns=estimates.columns)])
    return ModelTable(table.rename_axis("parameter"), layout, notes)


def _headed(results: Sequence[MultilevelResult], names: Sequence[str] | None) -> dict[str, MultilevelResult]:
    if not results or not all(isinstance(result, MultilevelResult) for result in results):
        raise InputError(
            "model_table takes one or more fitted multilevel models, as in model_table(first, second), or "
            "model_table(*fits) for a list."
        )
    if names is None:
        names = [f"Model {position + 1}" for position in range(len(results))]
    headings = list(map(str, names)) if isinstance(names, Sequence) and not isinstance(names, str) else []
    if not len(headings) == len(set(headings)) == len(results):
        raise InputError(f"names takes a list of {len(results)} different headings, one for each model, not {names!r}.")
    return dict(zip(headings, results, strict=True))


def _read_labels(labels: Mapping[str, str] | None, parameters: list[str]) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError("labels maps parameters to words, as in labels={'female': 'Girl'}.")
    for name in labels or {}:
        if name not in parameters:
            raise unknown_parameter(name, parameters)
    return {name: str((labels or {}).get(name, name)) for name in parameters}


def _numbers(result: MultilevelResult, level: float, ratios: bool) -> list[pd.DataFrame]:
    """Two tables: the coefficients and cuts, and all the other parameters."""
    located = pd.DataFrame(result.coefficients(level))[_COLUMNS]
    if ratios:
        located.update(result.ratios(level)[_COLUMNS])
    # That a cut differs from zero is of no interest.
    located["p_value"] = located["p_value"].where(located.index.isin(result.sample.terms))
    return [located, result.summary(level).drop(index=located.index).reindex(columns=_COLUMNS)]


def _merged(orders: Sequence[pd.Index]) -> list[str]:
    """Every name once. A new one goes before the next of its own model's names that is already there."""
    merged: list[str] = []
    for order in orders:
        place = len(merged)
        for name in order[::-1]:
            if name not in merged:
                merged.insert(place, name)
            place = merged.index(name)
    return merged


def _counts(models: Mapping[str, MultilevelResult]) -> pd.DataFrame:
    columns = {
        name: {
            "Units": len(result.sample),
            **{f"Clusters ({level.name})": len(level) for level in result.sample.levels},
        }
        for name, result in models.items()
    }
    for name, result in models.items():
        if (imputations := max(len(result.sample.imputations), int(result.facts.get("Imputations", 0)))) > 1:
            columns[name]["Imputations"] = imputations
    return pd.DataFrame(columns, dtype=float).loc[_merged([pd.Index(column) for column in columns.values()])]


def _descriptions(models: Mapping[str, MultilevelResult]) -> list[Row]:
    def outcome(result: MultilevelResult) -> str:
        formula, transform = result.sample.formula, result.outcome_transform
        return formula.restore(formula.response) + (f" ({transform.name})" if transform else "")

    results = list(models.values())
    rows: list[Row] = [
        ["Outcome", *map(outcome, results)],
        ["Family", *(result.sample.family.name for result in results)],
        ["Method", *(result.method for result in results)],
    ]
    if not all(result.converged for result in results):
        rows.append(["Converged", *("yes" if result.converged else "NO" for result in results)])
    return rows


def _rows(label: str, numbers: pd.Series, uncertainty: str, digits: int | None, stars: bool) -> list[Row]:
    """A row of estimates, and beneath it one of standard errors or intervals."""
    errors = numbers.xs("se", level=1)
    scale = 10 * errors[errors > 0].min()

    def written(value: float) -> str:
        text = number(value, scale) if digits is None else f"{value:.{digits}f}"
        return text.removeprefix("-") if text and float(text) == 0 else text

    upper, lower = [label], [""]
    for model in errors.index:
        cell = numbers[model]
        marks = "*" * sum(cell["p_value"] < bound for bound in _STARS) * stars
        upper.append("" if math.isnan(cell["estimate"]) else written(cell["estimate"]) + marks)
        if math.isnan(cell["se"]):
            lower.append("")
        elif uncertainty == "se":
            lower.append(f"({written(cell['se'])})")
        else:
            lower.append(f"[{written(cell['lower'])}, {written(cell['upper'])}]")
    return [upper, lower]


def _legend(models: Mapping[str, MultilevelResult], uncertainty: str, level: float, stars: bool, ratios: bool) -> str:
    sentences = ["Coefficients are exponentiated: odds ratios under a logit link, and rate ratios for counts."] * ratios
    sentences.append(
        "Standard errors in parentheses." if uncertainty == "se" else f"{100 * level:g}% intervals in brackets."
    )
    if stars:
        sentences.append(", ".join(f"{'*' * (k + 1)} p < {bound:g}" for k, bound in enumerate(_STARS)) + ".")
    if drawn := [name for name, result in models.items() if result.draws(result.estimates.names[0]) is not None]:
        approximation = ", where p is twice their share beyond zero" * stars
        sentences.append(f"Means and standard deviations of draws for {listing(drawn, len(drawn))}{approximation}.")
    return " ".join(sentences)


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        with atomic(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return text
