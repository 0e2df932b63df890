"""The area-level model as users meet it."""

import secrets
from typing import Any

from samplemodel.areas.area_level.result import FayHerriot
from samplemodel.areas.area_level.table import AreaTable, DirectTable
from samplemodel.core.errors import InputError, announce
from samplemodel.survey.columns import as_table
from samplemodel.survey.formula import parse_formula, with_areas
from samplemodel.survey.neighbours import read_neighbours


def fay_herriot(
    formula: str,
    table: Any,
    variance: str,
    area: str | None = None,
    *,
    method: str = "bayes",
    sample_size: str | None = None,
    share: bool | None = None,
    area_prob: str | None = None,
    neighbours: Any = None,
    units: str | None = None,
    draws: int = 4000,
    seed: int | None = None,
) -> FayHerriot:
    """The area-level model of Fay and Herriot, for direct estimates that are already made.

    Parameters
    ----------
    formula
        As in "income ~ cars + C(region)". Its response is the column of direct estimates.
    table
        A row for each area. Those with no direct estimate are the unsampled areas.
    variance
        The column of the direct estimates' sampling variances, which are their squared standard errors.
    area
        The column of the areas' ids. By default it is the formula's `(1 | area)`, or else the table's index.
    method
        "bayes", or "reml" for the textbook predictor with its second-order MSE, to match a published table.
    sample_size
        The column of each area's number of sampled units. It says that the variances are themselves estimates, so
        that they are smoothed, and may be zero or missing.
    share
        Whether the estimates are shares, whose predictions must stay within 0 and 1. By default they are if all lie
        within those.
    area_prob
        The column of the areas' inclusion probabilities, which may be missing for unsampled areas. Those then follow
        the complement rule.
    neighbours
        A table, or its file, whose first two columns are pairs of ids; or boundaries, as in `Prediction.map`.
    units
        The column of each area's number of units in the population. Aggregates and benchmarks need it.
    draws
        They are independent, so there is nothing to converge.
    seed
        By default a new one, which the result shows.

    Returns
    -------
    FayHerriot
        Its `summary()` gives the parameters, and its `predict()` the areas.

    See Also
    --------
    small_areas : Makes the direct estimates from a survey and its design, and writes a report.

    References
    ----------
    Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places. *Journal of the American Statistical
    Association*, 74, 269–277.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"town": list("abcdefg"), "x": range(7), "y": [3, 6, 5, 9, 8, 13, None], "v": 1.5})
    >>> fit = fay_herriot("y ~ x", table, variance="v", area="town", method="reml")
    >>> fit.predict().estimate.round(1).tolist()
    [3.0, 5.3, 5.9, 8.5, 9.2, 12.2, 13.3]
    """
    table = as_table(table, "table")
    if area is None and "|" not in str(formula):
        area = str(table.index.name or "area")
        if table.index.name is None and area in table:
            raise InputError("Name the column of the areas' ids with area=.")
        table = table.rename_axis(area)
    parsed = parse_formula(with_areas(formula, area))
    if len(parsed.groups) > 1 or area not in (None, parsed.groups[0]):
        raise InputError(
            "The area-level model has one effect for each area. Name them with area=, and drop other levels."
        )
    if method == "reml" and area_prob is not None:
        raise InputError("method='reml' ignores how the areas were selected. Use method='bayes', or drop area_prob.")
    areas = AreaTable.read(parsed, table, parsed.groups[0], units)
    direct = DirectTable.read(areas, variance, sample_size, area_prob, share)
    seed = secrets.randbelow(2**31) if seed is None else seed
    result = FayHerriot(direct, read_neighbours(neighbours, areas.labels), method, draws, seed)
    announce(result.notes)
    return result
