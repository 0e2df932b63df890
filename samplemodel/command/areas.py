"""`samplemodel areas`: from a survey and a census to estimates for every area."""

from typing import Any

import click

from samplemodel.command.base import as_typed, choice, column, command, finish, flag, under
from samplemodel.command.flags import (
    ANALYSIS,
    ARGUMENTS,
    DESIGN,
    FILES,
    MODEL,
    NONRESPONSE,
    PREDICTION,
    REPLICATES,
    SAMPLER,
)

_OWN = under(
    "The estimates",
    flag(
        "--indicators",
        "--quantity",
        metavar="A,B",
        help="Of mean, total, share, gap, gini, median, quantile, categories. Default: those that suit the outcome.",
    ),
    choice("--model", "auto unit area", "Default: area, if the frame has a row an area and covariates of its own."),
    flag("--boundaries", metavar="FILE", help="GeoJSON, GeoPackage or shapefile. Adds maps, and writes areas.geojson."),
    column("--boundary-id", "Their column of the areas' ids. Default: detected."),
    flag("--no-context", is_flag=True, help="Add no terms to the formula, such as the census's cluster means."),
    flag("--max-cv", type=float, help="The largest coefficient of variation that counts as reliable. Default: 0.2."),
    flag("--draws", type=int, help="Of the predictions. Default: 1000."),
    flag(
        "--out", metavar="DIR", help="Write report.html, areas.csv, the workbook areas.xlsx and the other files here."
    ),
)
_AREA_LEVEL = under(
    "The area-level model",
    column("--area", "The areas' ids, if the formula has no (1 | area)."),
    choice("--method", "bayes reml", "reml gives the textbook predictor and MSE. Default: bayes."),
    column("--variance", "FILE holds direct estimates, with a row for each area, and this is their sampling variance."),
    column("--sample-size", "With --variance: the areas' sampled units, if those variances are estimates."),
    column("--area-prob", "With --variance: the areas' inclusion probabilities."),
    flag("--share/--no-share", default=None, help="With --variance: whether they are shares. Default: detected."),
)


@command(ARGUMENTS, _OWN, _AREA_LEVEL, PREDICTION, DESIGN, REPLICATES, NONRESPONSE, ANALYSIS, MODEL, SAMPLER, FILES)
def areas(file: str, formula: str, out: str | None, **flags: Any) -> None:
    """Estimate every area of --frame, a census or a table of areas, from the survey in FILE.

    FORMULA is in lme4's syntax, as in "income ~ schooling + (1 | district)". With a census, the outcome's shape is
    learned (--transform rank), and each area has its own residual spread (--sigma). Covariates that only the frame has
    give the area-level model of Fay and Herriot.
    """
    from samplemodel.analysis.areas.result import OUTPUTS
    from samplemodel.analysis.areas.run import small_areas
    from samplemodel.command.inputs import read_inputs
    from samplemodel.command.options import labels
    from samplemodel.core.output import writable_directory
    from samplemodel.survey.formula import with_areas

    if flags["frame"] is None and flags["variance"] is None:
        raise click.UsageError("Name the census, or a table with a row for each area, with --frame FILE.")
    formula = with_areas(formula, flags.pop("area") or next(iter(flags["by"]), None))
    if click.get_current_context().get_parameter_source("family") is click.core.ParameterSource.DEFAULT:
        flags["family"] = None
    own = {"indicators": labels(flags.pop("indicators")), "context": not flags.pop("no_context")}
    data, design, arguments, notes = read_inputs(file, formula, flags, own)
    if out is not None:
        writable_directory(out, OUTPUTS)

    result = small_areas(formula, data, design, **arguments)
    result.notes = list(dict.fromkeys([*notes, *result.notes]))
    result.command = as_typed(result.seed)
    finish(result, out, {})
