"""`samplemodel demo`: simulated surveys to try the package on."""

from typing import Any

import click

from samplemodel.command.base import SEED, as_typed, command, finish, flag
from samplemodel.core.text import printable

# At the paper's 50 of 392 schools, the bias of ignoring the design is no larger than the noise, and the two stages'
# biases nearly cancel in the intercept. At these sizes it is several standard errors in most estimates, for any seed.
_SCHOOLS, _SAMPLED = 3000, 1500
_FLAGS = [
    flag("--out", metavar="DIR", help="Also write the report, the tables, and the simulated files."),
    flag("--poverty", is_flag=True, help="Only write survey.csv and census.csv, the files of the poverty tutorial."),
    flag("--seed", type=SEED, default=1, show_default=True, help="Of the population, the sample and the sampler."),
]


@command(_FLAGS)
def demo(out: str | None, poverty: bool, seed: int) -> None:
    """Simulate a school survey, and show the truth beside each method's answer."""
    if poverty:
        _write_poverty_files(out or ".", seed)
    else:
        _analyse_schools(out, seed)


def _write_poverty_files(out: str, seed: int) -> None:
    from samplemodel.core.output import writable_directory
    from samplemodel.core.sheets import write_csv
    from samplemodel.simulate.poverty import poverty_files

    names = ("survey.csv", "census.csv")
    directory = writable_directory(out, names)
    for name, table in zip(names, poverty_files(seed), strict=True):
        write_csv(table, directory / name)
    click.echo(f"Wrote survey.csv and census.csv in {printable(out)}.", err=True)


def _analyse_schools(out: str | None, seed: int) -> None:
    import numpy as np

    from samplemodel.analysis.run import run_steps
    from samplemodel.bayes.selection.lognormal_size import LognormalSize
    from samplemodel.bayes.selection.stratified_propensity import StratifiedPropensity
    from samplemodel.core.output import writable_directory
    from samplemodel.core.sheets import write_csv
    from samplemodel.simulate.studies import estimators, schools

    directory = None if out is None else writable_directory(out)
    rng = np.random.default_rng(seed)
    population = schools.school_population(rng, schools=_SCHOOLS)
    data = schools.school_sample(population, rng, schools=_SAMPLED)
    frame = population.frame().drop(columns=["intercept", "stratum"]).rename(columns={"score": "true_mean"})
    models: dict[str, Any] = {
        "cluster_selection": LognormalSize("size"),
        "unit_selection": StratifiedPropensity("stratum"),
    }
    analysis = run_steps(schools.FORMULA, data, estimators.TWO_STAGE, frame=frame, chains=2, seed=seed, **models)
    analysis.truth, analysis.command = population.truth, as_typed(seed)
    if directory is not None:
        write_csv(data, directory / "sample.csv")
        write_csv(frame, directory / "frame.csv")
    click.echo(
        "A simulated survey after Pfeffermann, Moura and Silva (2006). Large schools,\n"
        "which score lower, are drawn more often, and pupils are drawn in strata related\n"
        "to their scores. Both stages are therefore informative.\n"
    )
    finish(analysis, out, analysis.failures)
