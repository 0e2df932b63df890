"""`samplemodel fit`: its flags, and the way from a file to a report."""

import secrets
from typing import Any

import click

from samplemodel.command.base import FAMILY_NAMES, SEED, as_typed, choice, column, command, finish, flag, under

_DESIGN = under(
    "The design",
    column("--cluster-weight", "First-stage weight. With three or more levels, LEVEL=COLUMN for each.", multiple=True),
    column("--cluster-prob", "Or the first-stage probability.", multiple=True),
    column("--unit-weight", "Last-stage weight, conditional on the cluster."),
    column("--unit-prob", "Or the last-stage probability."),
    column("--overall-weight", "Or the product of all stages' weights, as public files ship it."),
    flag("--weight-split", type=float, help="With only that weight: the clusters' part of it, from 0 to 1."),
    column("--strata", "First-stage strata."),
    column("--psu", "Primary sampling units, if they are not the model's top-level clusters."),
    column("--subset", "Analyse the rows where this is true. The others stay in the design."),
    column("--fpc", "The stratum's number of PSUs in the population, or its sampling fraction."),
    choice("--lonely-psu", "merge adjust average certainty fail", "For a stratum with one PSU. Default: merge."),
)
_ANALYSIS = under(
    "The analysis",
    choice("--family", FAMILY_NAMES, "The outcome's distribution.", default="gaussian", show_default=True),
    flag("--response-order", metavar="A,B", help="The categories of a response in text, from the lowest."),
    flag(
        "--methods",
        metavar="A,B",
        help="Of calibrated, sample-model, ignorable, cml, pw, pml, el, pairwise, wee. Default: the first three with "
        "pw and el, or with pml.",
    ),
    flag(
        "--plausible-values",
        metavar="[VARIABLE=]A,B",
        multiple=True,
        help="Columns to fit in turn and pool, for the response or a named variable; pv1..5math stands for a run.",
    ),
    column("--imputation", "Numbers the imputations of a stacked file."),
    flag("--imputed-file", metavar="FILE", multiple=True, help="Or a further imputation of FILE. Repeat it for each."),
    flag("--level", type=float, default=0.95, show_default=True, help="Of the intervals."),
    flag("--seed", type=SEED, help="Default: a new one, which the output shows."),
    flag("--quiet", is_flag=True, help="Show no progress."),
    flag("--out", metavar="DIR", help="Write report.html, methods.md, estimates.csv and the other files here."),
)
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
_MODEL = under(
    "The sample model",
    flag(
        "--size",
        metavar="[LEVEL=]COLUMN",
        multiple=True,
        help="The clusters' size measure. Default: their inclusion probability.",
    ),
    flag(
        "--cluster-selection",
        metavar="[LEVEL=]MODEL",
        multiple=True,
        help="The model of how clusters were drawn: auto, lognormal, heavy-tailed, flexible or none.",
    ),
    flag("--no-pps", is_flag=True, help="Clusters were equally likely; sizes only add information."),
    column("--unit-stratum", "Ordered strata within clusters."),
    flag("--unit-stratum-order", metavar="A,B", help="Their order, if they are names."),
    flag("--fractions", metavar="A,B", help="Columns with each of those strata's sampling fraction."),
    choice("--allocation", "auto fixed random", "Whether their sample sizes were fixed.", default="auto"),
    choice("--unit-selection", "auto stratified lognormal none", "The last stage's model.", default="auto"),
    choice("--effects", "normal skewed heavy-tailed", "The law of the cluster effects."),
    choice("--transform", "log box-cox", "Fit the transformed outcome, and predict on the original scale."),
    flag("--shift", type=float, help="Added to the outcome before that transform."),
    choice("--priors", "paper", "Use the paper's priors, in place of those scaled to the data."),
    flag("--no-check", is_flag=True, help="Skip the checks of the sample model."),
    flag("--sensitivity", is_flag=True, help="Refit under other selection models and priors."),
)
_SAMPLER = under(
    "The sampler",
    flag("--draws", type=int, help="Kept draws in each chain. Default: 1000."),
    flag("--tune", type=int, help="Warm-up draws in each chain. Default: 300."),
    flag("--chains", type=int, help="Default: 4."),
    flag("--cores", type=int, help="Default: all."),
    flag("--target-accept", type=float, help="Default: 0.85, raised if draws diverge."),
    choice("--backend", "auto native pymc", "Who compiles the model. Default: native, or pymc if that is unusable."),
    flag("--exact", is_flag=True, default=None, help="Sample every cluster's effect, and integrate none numerically."),
)
_WEIGHTED = under(
    "The design-based methods",
    choice("--scaling", "size effective none cluster size-offset", "Of the unit weights in pw, pml and el."),
    flag("--points", type=int, help="Quadrature points in pml."),
    choice("--joint", "auto srs hajek", "Joint probabilities in pairwise and wee."),
    choice("--within", "pairs korn-graubard", "The residual variance in wee."),
    column("--wee-units", "For korn-graubard, each cluster's number of units."),
    flag("--known-mean", metavar="COLUMN=VALUE", multiple=True, help="A population mean, for el."),
    flag("--bootstrap", type=int, metavar="N", help="Design-based errors from N bootstrap replicates."),
    flag("--bootstrap-units", is_flag=True, help="The bootstrap also resamples units."),
    flag("--replicate-weights", metavar="A,B", help="Or from the survey's own; w_fstr1..80 stands for a run."),
    choice("--replicate-method", "jackknife paired-jackknife brr bootstrap", "How those were made."),
    flag("--fay", type=float, help="Fay's factor, for brr."),
    flag("--replicate-scale", metavar="A,B", help="Replaces the method's multiplier; one number, or one for each."),
    flag("--jackknife-zones", metavar="ZONE,REPLICATE", help="Or from the two columns of TIMSS and PIRLS."),
    flag("--half-jackknife", is_flag=True, help="One replicate for each zone, and not two."),
)
_PREDICTION = under(
    "Prediction",
    flag("--frame", metavar="FILE", help="Clusters to predict: a row for each, or a census of units."),
    flag("--quantity", metavar="NAME", help="What to predict: mean, total, share, gap, gini, quantile, median, ..."),
    flag("--threshold", metavar="VALUE", help="The line, or the category, below which a share or a gap is counted."),
    flag("--probability", type=float, help="Of the quantile, such as 0.5 for the median."),
    column("--by", "Give a row for each value of this column, such as the district.", multiple=True),
    column("--units", "The frame's number of units in each cluster, if that is not its size measure."),
    column("--census-weights", "The number of people in each row of the census."),
    flag("--census/--no-census", default=None, help="Whether the frame's rows are units. Default: detected."),
    flag("--benchmark", metavar="[GROUP=]VALUE", multiple=True, help="A figure to which predictions must aggregate."),
    column("--benchmark-by", "The column of those groups. Default: detected."),
    flag("--partial", is_flag=True, default=None, help="The frame lists only the clusters wanted."),
)
_FILES = under(
    "Reading files",
    flag("--cluster-file", metavar="FILE", help="A row for each cluster, joined on the formula's grouping column."),
    flag("--cluster-sheet", help="Its sheet, if it is an Excel file."),
    flag(
        "--missing",
        metavar="[COLUMN=]A,B",
        multiple=True,
        help="Further missing codes, for one column or all but ids; -9..-1 stands for a run.",
    ),
    flag("--encoding", help="Of the file's text. Default: detected."),
    flag("--delimiter", help="Of a text file; space means any run of spaces. Default: detected."),
    choice("--decimal", ". ,", "The decimal mark. Default: detected."),
    flag("--sheet", help="Of an Excel file."),
)
_ARGUMENTS = [click.Argument(["file"]), click.Argument(["formula"])]


@command(_ARGUMENTS, _DESIGN, _ANALYSIS, _AFTER, _MODEL, _SAMPLER, _WEIGHTED, _PREDICTION, _FILES)
def fit(file: str, formula: str, out: str | None, model_table: str | None, **flags: Any) -> None:
    """Fit FORMULA to the survey in FILE, and report the answer to publish beside other methods'.

    FORMULA is in lme4's syntax, as in "score ~ female + (1 | school)".
    FILE is CSV, TSV, Stata, SPSS, SAS, Excel or Parquet.
    """
    from samplemodel.analysis.analysis import OUTPUTS
    from samplemodel.analysis.request import unused_note
    from samplemodel.analysis.run import run_steps
    from samplemodel.command import options
    from samplemodel.command.inputs import Files
    from samplemodel.core.output import writable_directory
    from samplemodel.survey.formula import parse_formula

    if model_table and out is None:
        raise click.UsageError("--model-table writes a file, so it needs --out.")
    flags["seed"] = secrets.randbelow(2**31) if flags["seed"] is None else flags["seed"]
    parsed, design, reader = parse_formula(formula), options.take_design(flags), options.take_reader(flags)
    paths, frame = [file, *flags.pop("imputed_file")], flags.pop("frame")
    cluster_file, cluster_sheet = flags.pop("cluster_file"), flags.pop("cluster_sheet")
    response_order = options.labels(flags.pop("response_order"))
    idle = options.idle_flags(flags) + ["--cluster-sheet"] * bool(cluster_sheet and not cluster_file)
    arguments = options.take_arguments(flags, parsed)

    files = Files(parsed, design, reader, arguments)
    tables = [files.read_units(path, cluster_file, cluster_sheet, frame is not None) for path in paths]
    if response_order is not None:
        tables = [files.order_response(table, response_order) for table in tables]
    if frame is not None:
        arguments["frame"] = files.read_frame(frame)
    notes = files.notes() + [unused_note(", ".join(idle))] * bool(idle)
    if out is not None:
        writable_directory(out, OUTPUTS)

    analysis = run_steps(formula, tables if len(tables) > 1 else tables[0], design, **arguments)
    analysis.notes = list(dict.fromkeys([*notes, *analysis.notes]))
    analysis.command = as_typed(analysis.seed)
    finish(analysis, out, model_table)
