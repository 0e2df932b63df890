"""`samplemodel study`: the papers' simulation studies, and samples from real populations."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from samplemodel.command.base import FAMILY_NAMES, SEED, choice, column, command, flag, under, warn

if TYPE_CHECKING:
    from samplemodel.simulate.study import Study

_OF_POPULATIONS = ("real", "areas", "nonresponse")
_RUNNING = under(
    "The run",
    flag("--replicates", type=int, help="For every scenario. Default: the study's own number."),
    flag("--jobs", type=int, help="Local processes. Default: one for each core."),
    flag("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed scheduler instead."),
    flag("--seed", type=SEED, default=1, show_default=True, help="The results depend on this alone."),
    flag("--quiet", is_flag=True, help="Show no progress."),
    flag("--out", metavar="DIR", required=True, help="Receives summary.csv. Running again resumes here."),
)
_REAL = under(
    "The studies real, areas and nonresponse",
    flag("--populations", metavar="DIR", help="The folder with the manual's populations. FOLDER means the same."),
    flag("--only", metavar="PATTERN", help="Run the scenarios whose names match this regular expression."),
)
_CENSUS = under(
    "The study real, on a census of your own",
    flag("--census", metavar="FILE", help="A row for each unit of the population."),
    flag("--formula", help="The model, whose fit to the whole census is the truth."),
    flag("--clusters", type=int, metavar="N", help="Clusters in each sample."),
    flag("--units", type=int, metavar="N", help="Units drawn in each cluster."),
    column("--size", "Its total in a cluster is the size measure. Default: the number of rows."),
    choice("--family", FAMILY_NAMES, "The outcome's distribution. Default: gaussian."),
    column("--psu", "Draw these first, and clusters within them."),
    flag("--psus", type=int, metavar="N", help="How many of those."),
    flag("--designs", metavar="A,B", help="Of pps, informative and oversample. Default: all."),
)


@command([click.Argument(["name"]), click.Argument(["folder"], required=False)], _RUNNING, _REAL, _CENSUS)
def study(name: str, folder: str | None, quiet: bool, **flags: Any) -> None:
    """Rerun a paper's simulation study, or sample from real populations.

    NAME is pms, pms-robustness, el-multilevel, pml-logistic, composite or rhc for a paper's study, which is shown
    beside its published figures. Or it is real, with the FOLDER of populations or with --census. With that FOLDER it
    may also be areas, which judges small-area estimates, or nonresponse.
    """
    from samplemodel.core.errors import require_choice
    from samplemodel.simulate.runner import run_study
    from samplemodel.simulate.studies import STUDIES

    require_choice("The study", name, (*STUDIES, *_OF_POPULATIONS))
    real = {str(each.name): value for each in (*_REAL, *_CENSUS) if (value := flags.pop(str(each.name))) is not None}
    if folder and real.setdefault("populations", folder) != folder:
        raise click.UsageError("FOLDER and --populations differ. Give only one.")
    allowed = list(real) if name == "real" else [str(each.name) for each in _REAL if name in _OF_POPULATIONS]
    if stray := [each for each in real if each not in allowed]:
        studies = "studies real, areas and nonresponse" if stray[0] in ("populations", "only") else "study real"
        raise click.UsageError(f"--{stray[0]} goes with the {studies} only.")
    chosen = _real_study(**real) if name == "real" else _folder_study(name, **real) if name in _OF_POPULATIONS else name
    result = run_study(chosen, progress=not quiet, **flags)
    click.echo(repr(replace(result, notes=tuple(note for note in result.notes if not note.category))))
    warn(result.notes)


def _real_study(populations: str | None = None, only: str | None = None, **given: Any) -> "Study":
    from pathlib import Path

    from samplemodel.simulate.census import Census
    from samplemodel.simulate.studies.real import census_study, real_study
    from samplemodel.survey.files import read_table

    if populations is not None and given:
        raise click.UsageError(f"--{next(iter(given))} describes a census of your own, and rules out a FOLDER.")
    if populations is not None:
        return real_study(populations, only=only)
    if lacking := [f"--{name}" for name in ("census", "formula", "clusters", "units") if name not in given]:
        raise click.UsageError(f"The study real needs the FOLDER of populations, or else {', '.join(lacking)}.")
    file, designs = given.pop("census"), given.pop("designs", "pps,informative,oversample")
    census = Census(Path(file).stem, read_table(file), **given)
    return census_study(census, designs=tuple(map(str.strip, designs.split(","))), only=only)


def _folder_study(name: str, populations: str | None = None, only: str | None = None) -> "Study":
    from samplemodel.simulate.studies.areas import area_study
    from samplemodel.simulate.studies.nonresponse import nonresponse_study

    if populations is None:
        raise click.UsageError(f"The study {name} needs the FOLDER of populations.")
    return (area_study if name == "areas" else nonresponse_study)(populations, only=only)
