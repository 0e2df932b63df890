"""The models and the study whose answers are pinned, written in the public interface of release 1.0.0."""

import runpy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import samplemodel
from samplemodel import (
    Design,
    FlexibleSize,
    HeavyTailedSize,
    LognormalPropensity,
    LognormalSize,
    Prior,
    SampleModel,
    StratifiedPropensity,
    load,
    pml,
    simulate,
)

HERE = Path(__file__).parent
WEIGHTS = Design(cluster_weight="wc", unit_weight="wu")
CERTAIN = Design(cluster_prob="capped", unit_weight="wu")
OVERALL = Design(overall_weight="w")
STRATA = Design(cluster_weight="wc", unit_weight="wu", strata="region")
FRACTIONS = ["q0", "q1", "q2"]
BY_STRATUM = Design(cluster_weight="wc", unit_weight="ws")
LINEAR, BINARY, COUNT = (f"{outcome} ~ x + z + (1 | g)" for outcome in "ybc")
SLOPES = "y ~ x + z + (1 + x | g)"


def data():
    return pd.read_csv(HERE / "survey.csv")


def kind(formula, design, cluster=None, unit=None, **arguments):
    """A function that builds the model."""
    return lambda: SampleModel(formula, data(), design, cluster_selection=cluster, unit_selection=unit, **arguments)


def strata(**arguments):
    return StratifiedPropensity("stratum", fractions=FRACTIONS, **arguments)


DENSITIES = {
    "gaussian, ignorable": kind(LINEAR, None),
    "gaussian, lognormal size and propensity": kind(LINEAR, WEIGHTS, LognormalSize("size"), LognormalPropensity()),
    "gaussian, heavy-tailed size, heavy-tailed effects": kind(
        LINEAR, WEIGHTS, HeavyTailedSize("size"), effects="heavy-tailed"
    ),
    "gaussian, flexible size, design strata": kind(LINEAR, STRATA, FlexibleSize("size")),
    "gaussian, skewed effects, design strata": kind(LINEAR, STRATA, LognormalSize(), effects="skewed"),
    "gaussian, certainty clusters": kind(LINEAR, CERTAIN, LognormalSize()),
    "gaussian, certainty clusters of known size": kind(LINEAR, CERTAIN, LognormalSize("size")),
    "gaussian, fixed strengths, equal probabilities": kind(
        LINEAR, WEIGHTS, LognormalSize("size", pps=False, strength=0.2), LognormalPropensity(strength=0.1)
    ),
    "gaussian, unit strata, the paper's priors": kind(
        LINEAR, BY_STRATUM, LognormalSize("size"), strata(), priors="paper"
    ),
    "gaussian, unit strata with covariates": kind(LINEAR, BY_STRATUM, None, strata(covariates=True)),
    "gaussian, given priors": kind(
        LINEAR,
        WEIGHTS,
        LognormalSize("size"),
        priors={
            "x": Prior("Normal", mu=1, sigma=0.5),
            "z": Prior("StudentT", nu=4, mu=0, sigma=1),
            "var(g)": Prior("InverseGamma", alpha=2, beta=1),
        },
    ),
    "gaussian, slopes": kind(SLOPES, WEIGHTS, LognormalSize("size"), LognormalPropensity()),
    "gaussian, independent slopes, unit strata": kind("y ~ x + z + (1 + x || g)", BY_STRATUM, None, strata()),
    "bernoulli, lognormal size and propensity": kind(
        BINARY, WEIGHTS, LognormalSize("size"), LognormalPropensity(), family="bernoulli"
    ),
    "bernoulli, unit strata, slopes": kind("b ~ x + (1 + x | g)", BY_STRATUM, None, strata(), family="bernoulli"),
    "poisson, offset, lognormal size and propensity": kind(
        "c ~ x + offset(exposure) + (1 | g)", WEIGHTS, LognormalSize("size"), LognormalPropensity(), family="poisson"
    ),
    "poisson, unit strata": kind(COUNT, BY_STRATUM, None, strata(), family="poisson"),
}

FITS = {
    "gaussian_ignorable": kind(LINEAR, None),
    "gaussian_plausible_values": kind(
        "score ~ x + kind + (1 | g)", WEIGHTS, "auto", "auto", plausible_values=["y", "y2"]
    ),
    "gaussian_certainty": kind(LINEAR, CERTAIN, LognormalSize()),
    "gaussian_overall_weight": kind(LINEAR, OVERALL, "auto", "auto"),
    "gaussian_unit_strata": kind(LINEAR, BY_STRATUM, LognormalSize("size"), strata(), priors="paper"),
    "gaussian_heavy_tails": kind(LINEAR, WEIGHTS, HeavyTailedSize("size"), effects="heavy-tailed"),
    "gaussian_flexible_slopes": kind(
        SLOPES, WEIGHTS, FlexibleSize("size"), priors={"x": Prior("Normal", mu=0, sigma=3)}
    ),
    "bernoulli": kind(BINARY, WEIGHTS, "auto", "auto", family="bernoulli"),
    "poisson": kind(COUNT, BY_STRATUM, None, strata(), family="poisson"),
}


def log_density(model):
    """A function from unconstrained values, by name, to the log density and its gradient, by name.

    It runs in PyTensor's plain Python mode, so nothing is compiled.
    """
    import pytensor
    from pytensor.compile.mode import Mode

    variables, logp = model.value_vars, model.logp()
    with pytensor.config.change_flags(cxx=""):
        evaluate = pytensor.function(variables, [logp, *pytensor.grad(logp, variables)], mode=Mode("py", None))

    def at(point):
        value, *gradient = evaluate(*(np.asarray(point[variable.name]) for variable in variables))
        return float(value), {variable.name: part for variable, part in zip(variables, gradient, strict=True)}

    return at


TWO_STAGE = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")


def weighted(sample, seed):
    return pml("score ~ sex + (1 | school)", sample, TWO_STAGE, scaling="size")


def users_study():
    return simulate.Scenario("mine", simulate.school_population, simulate.school_sample, {"pml": weighted})


def recovery(**running):
    fit = load(HERE / "fits" / "gaussian_certainty.nc")
    return simulate.recovery_study(fit, ["pw"], **running)


STUDIES = {
    "rhc": partial(simulate.run_study, "rhc"),
    "users": lambda **running: simulate.run_study(users_study(), **running),
    "recovery": recovery,
}
# Where each release's names, flags, programs and studies are pinned.
RELEASES = {"1.0.0": HERE, "1.1.0": HERE / "release_1_1", "1.2.0": HERE / "release_1_2"}


def each_region(out):
    """Release 1.2.0 was the first to have this function."""
    return samplemodel.analyse_each(LINEAR, data(), WEIGHTS, each="region", methods=["pw"], out=out, jobs=1, seed=1)


def run_program(path):
    """Run a program in the working folder, and return its `answers` as one table of estimates."""
    shutil.copy(HERE / "survey.csv", ".")
    answers = runpy.run_path(str(path), run_name="__main__")["answers"]
    tables = {key: table.set_axis([str(row) for row in table.index]) for key, table in answers.items()}
    return pd.concat(tables, names=["answer", "row"]).reindex(columns=["estimate", "se", "lower", "upper"])
