"""`samplemodel fit`: its flags, and the way from a file to a report."""

from typing import Any

import click

from samplemodel.command.base import as_typed, choice, column, command, finish, flag, under, warn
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

_OWN = [
    *under(
        "The analysis",
        flag(
            "--methods",
            metavar="A,B",
            help="Of calibrated, sample-model, ignorable, cml, pw, pml, el, pairwise, wee. Default: the first three "
            "with pw and el, or with pml.",
        ),
        flag("--out", metavar="DIR", help="Write report.html, methods.md, estimates.csv and the other files here."),
    ),
    *under(
        "The sample model",
        flag("--no-check", is_flag=True, help="Skip the checks of the sample model."),
        flag("--sensitivity", is_flag=True, help="Refit under other selection models and priors."),
    ),
    *under(
        "Nonresponse that the weights missed",
        flag("--value", metavar="[PARAMETER=]VALUE", multiple=True, help="What an interval must cross. Default: 0."),
    ),
    *under(
        "The sampler",
        flag(
            "--draws", type=int, help="Kept draws in each chain. Default: 1000, or more if the diagnostics need them."
        ),
    ),
    *under(
        "Prediction",
        flag(
            "--quantity", metavar="NAME", help="What to predict: mean, total, share, gap, gini, quantile, median, ..."
        ),
    ),
]
_AFTER = under(
    "After the fit",
    flag("--contrast", "contrasts", metavar="'A - B'", multiple=True, help="Estimate this combination of parameters."),
    flag("--test", "tests", metavar="HYPOTHESIS", multiple=True, help="Test a term or an equation; join several by ;."),
    flag("--marginal-means", metavar="A,B", help="The population's mean outcome at each value of these covariates."),
    flag("--at", metavar="[COVARIATE=]A,B", multiple=True, help="The values for those."),
    choice("--covariates", "fixed sampled", "Whether their intervals allow for the other covariates being sampled."),
    flag(
        "--tables",
        metavar="A,B",
        help="Of coefficients, ratios, icc, r2, marginal_effects, cluster_effects, fitted, direct, splits.",
    ),
    choice("--model-table", "markdown latex html csv", "Also write the methods side by side, as journals print them."),
)
_EACH = under(
    "Many fits at once",
    column("--each", "Analyse each country, or other value, as a survey of its own. With --out, a rerun resumes."),
    flag("--jobs", type=int, help="Local processes for those. Default: one for each core."),
    flag("--scheduler", metavar="ADDRESS", help="Run them on this dask.distributed scheduler instead."),
)
_WEIGHTED = under(
    "The design-based methods",
    choice("--scaling", "size effective none cluster size-offset", "Of the unit weights in pw, pml and el."),
    flag(
        "--leverage", is_flag=True, default=None, help="Bell and McCaffrey's variance, for terms that few PSUs decide."
    ),
    flag("--points", type=int, help="Quadrature points in pml."),
    choice("--joint", "auto srs hajek", "Joint probabilities in pairwise and wee."),
    choice("--within", "pairs korn-graubard", "The residual variance in wee."),
    column("--wee-units", "For korn-graubard, each cluster's number of units."),
    flag("--known-mean", metavar="COLUMN=VALUE", multiple=True, help="A population mean, for el."),
)


@command(
    ARGUMENTS,
    DESIGN,
    REPLICATES,
    NONRESPONSE,
    ANALYSIS,
    _AFTER,
    MODEL,
    _OWN,
    SAMPLER,
    _WEIGHTED,
    PREDICTION,
    _EACH,
    FILES,
)
def fit(file: str, formula: str, out: str | None, model_table: str | None, **flags: Any) -> None:
    """Fit FORMULA to the survey in FILE, and report the answer to publish beside other methods'.

    FORMULA is in lme4's syntax, as in "score ~ female + (1 | school)".
    FILE is CSV, TSV, Stata, SPSS, SAS, Excel or Parquet.
    """
    from samplemodel.analysis.analysis import OUTPUTS
    from samplemodel.analysis.run import run_steps
    from samplemodel.command.inputs import read_inputs
    from samplemodel.command.options import take_analysis_arguments
    from samplemodel.core.output import writable_directory

    if model_table and out is None:
        raise click.UsageError("--model-table writes a file, so it needs --out.")
    if flags["each"] is not None:
        return _fit_each(file, formula, out, model_table, flags)
    if flags["jobs"] is not None or flags["scheduler"] is not None:
        raise click.UsageError("--jobs and --scheduler run the parts of --each. For one fit, use --cores.")
    own = take_analysis_arguments(flags)
    data, design, arguments, notes = read_inputs(file, formula, flags, own)
    if out is not None:
        writable_directory(out, OUTPUTS)

    analysis = run_steps(formula, data, design, **arguments)
    analysis.notes = list(dict.fromkeys([*notes, *analysis.notes]))
    analysis.command = as_typed(analysis.seed)
    finish(analysis, out, analysis.failures, table=model_table)


def _fit_each(file: str, formula: str, out: str | None, model_table: str | None, flags: dict[str, Any]) -> None:
    from samplemodel.analysis.each.run import earlier_seed, run_each
    from samplemodel.command.inputs import read_inputs
    from samplemodel.command.options import take_analysis_arguments

    if model_table:
        raise click.UsageError("--model-table is for one analysis. With --each, answers.csv has the table.")
    seed = flags["seed"] = earlier_seed(out) if flags["seed"] is None else flags["seed"]
    workers = flags.pop("jobs"), flags.pop("scheduler")
    data, design, arguments, notes = read_inputs(file, formula, flags, take_analysis_arguments(flags))
    each, progress = arguments.pop("each"), arguments.pop("progress")
    result = run_each(formula, data, design, each, out, *workers, progress, arguments, as_typed(seed), tuple(notes))
    click.echo(result.text(with_warnings=False))
    warn(result.notes)
    if out is not None:
        click.echo(f"Wrote report.html, answers.csv, answers.png and a folder for each {each} in {out}.", err=True)
    if result.failures:
        raise SystemExit(2 if result.failed_by_input else 1)
