"""The flags that `samplemodel fit` and `samplemodel areas` share."""

import click

from samplemodel.command.base import FAMILY_NAMES, SEED, choice, column, flag, under

DESIGN = under(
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
ANALYSIS = under(
    "The analysis",
    choice("--family", FAMILY_NAMES, "The outcome's distribution.", default="gaussian", show_default=True),
    flag("--response-order", metavar="A,B", help="The categories of a response in text, from the lowest."),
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
)
MODEL = under(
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
    choice("--transform", "log box-cox rank none", "Fit the transformed outcome, and predict on the original scale."),
    flag("--shift", type=float, help="Added to the outcome before that transform."),
    flag("--sigma", metavar="FORMULA", help='The log residual standard deviation, as in "~ x + (1 | area)"; or none.'),
    choice("--priors", "paper", "Use the paper's priors, in place of those scaled to the data."),
)
SAMPLER = under(
    "The sampler",
    flag("--tune", type=int, help="Warm-up draws in each chain. Default: 300."),
    flag("--chains", type=int, help="Default: 4."),
    flag("--cores", type=int, help="Default: all."),
    flag("--target-accept", type=float, help="Default: 0.85, raised if draws diverge."),
    choice("--backend", "auto native pymc", "Who compiles the model. Default: native, or pymc if that is unusable."),
    flag("--exact", is_flag=True, default=None, help="Sample every cluster's effect, and integrate none numerically."),
)
PREDICTION = under(
    "Prediction",
    flag("--frame", metavar="FILE", help="Clusters to predict: a row for each, or a census of units."),
    flag(
        "--threshold",
        metavar="VALUE",
        help="The line of a share or a gap: a number, a category, a column, or 60% for that share of the median.",
    ),
    flag("--probability", type=float, help="Of the quantile, such as 0.5 for the median."),
    column("--by", "Give a row for each value of this column, such as the district.", multiple=True),
    column("--units", "The frame's number of units in each cluster, if that is not its size measure."),
    column("--census-weights", "The number of people in each row of the census."),
    column("--counts", "The number of separate units for which each row of the census stands."),
    flag("--census/--no-census", default=None, help="Whether the frame's rows are units. Default: detected."),
    flag("--benchmark", metavar="[GROUP=]VALUE", multiple=True, help="A figure to which predictions must aggregate."),
    column("--benchmark-by", "The column of those groups. Default: detected."),
    flag(
        "--neighbours", metavar="FILE", help="Borrow from neighbours: a table of pairs of areas, or their boundaries."
    ),
    flag("--partial", is_flag=True, default=None, help="The frame lists only the clusters wanted."),
)
FILES = under(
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
ARGUMENTS = [click.Argument(["file"]), click.Argument(["formula"])]


REPLICATES = under(
    "Replicates",
    flag("--bootstrap", type=int, metavar="N", help="Design-based errors from N bootstrap replicates."),
    flag("--bootstrap-units", is_flag=True, help="The bootstrap also resamples units."),
    flag("--replicate-weights", metavar="A,B", help="Or from the survey's own; w_fstr1..80 stands for a run."),
    choice("--replicate-method", "jackknife paired-jackknife brr bootstrap sdr", "How those were made."),
    flag("--fay", type=float, help="Fay's factor, for brr."),
    flag("--replicate-scale", metavar="A,B", help="Replaces the method's multiplier; one number, or one for each."),
    flag("--jackknife-zones", metavar="ZONE,REPLICATE", help="Or from the two columns of TIMSS and PIRLS."),
    flag("--half-jackknife", is_flag=True, help="One replicate for each zone, and not two."),
)
NONRESPONSE = under(
    "Nonresponse that the weights missed",
    flag("--unit-rate", type=float, help="The units' response rate, such as 0.85. Adds tipping points to the report."),
    flag("--cluster-rate", type=float, help="The same for the clusters."),
    flag("--unit-odds", type=float, help="Assume this odds ratio of responding, for one SD of the outcome."),
    flag("--cluster-odds", type=float, help="The same, for one SD of the clusters' true means."),
)
