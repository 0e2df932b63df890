"""Writes the files of this folder. Run it with the release to be pinned: what a later one wrote would pin nothing.

python tests/released/make.py [interface] [studies] [programs] [parts]; and for 1.0.0 also [data] [densities] [fits]
"""

import contextlib
import inspect
import json
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
from released_models import DENSITIES, FITS, FRACTIONS, HERE, RELEASES, STUDIES, each_region, log_density, run_program
from scipy.special import expit

import samplemodel
from samplemodel import simulate
from samplemodel.cli import commands

FOLDER = RELEASES.get(samplemodel.__version__)


def write(name, entries):
    """JSON with one entry a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (FOLDER / name).write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def data(clusters=20):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(clusters), rng.integers(4, 8, clusters))
    effect, slope, z = rng.normal(0, [[0.9], [0.4], [1]], (3, clusters))
    x = rng.normal(size=len(g))
    eta = 0.3 + (0.6 + slope[g]) * x - 0.4 * z[g] + effect[g]
    y = eta + rng.normal(size=len(g))
    size = np.round(np.exp(5 + 0.4 * effect + rng.normal(0, 0.3, clusters)))[g]
    stratum = np.digitize(y + rng.normal(size=len(g)), [-0.5, 1])
    fractions = np.round(rng.uniform(0.5, 1.5, (clusters, 3)) * [0.1, 0.2, 0.4], 2)[g]
    unit_weight = 1 + np.exp(1.5 - 0.2 * y + rng.normal(0, 0.3, len(g)))
    columns = {"g": g, "region": g % 2, "x": x, "z": z[g], "kind": rng.choice(["a", "b", "c"], len(g)), "y": y}
    columns |= {"y2": y + rng.normal(0, 0.3, len(g)), "b": 1 * (rng.random(len(g)) < expit(eta))}
    columns |= {"c": rng.poisson(np.exp(0.5 * eta)), "exposure": rng.normal(0, 0.2, len(g)), "stratum": stratum}
    columns |= {"size": size, "wc": 3000 / size, "capped": np.minimum(size / 200, 1), "wu": unit_weight}
    columns |= {"w": 3000 / size * unit_weight, "ws": 1 / fractions[np.arange(len(g)), stratum]}
    table = pd.DataFrame(columns | dict(zip(FRACTIONS, fractions.T, strict=True)))
    table.to_csv(HERE / "survey.csv", index=False, float_format="%.7g")


def arguments(function):
    """Each argument's name, whether it is positional, and its default if that is plain data."""
    listed = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL) or argument.name in ("self", "cls"):
            continue
        entry = {"name": argument.name, "positional": argument.kind is not argument.KEYWORD_ONLY}
        plain = argument.default is None or isinstance(argument.default, str | int | float)
        listed.append(entry | ({"default": argument.default} if plain else {}))
    return listed


def interface():
    """The names that the reference lists, which docs/public_names.py of the same release decides."""
    from public_names import RECEIVED, public_members, public_objects

    names = {}
    for path, value in public_objects().items():
        name, is_class = path.removeprefix("samplemodel."), inspect.isclass(value)
        built = not is_class or not (value.__name__ in RECEIVED or issubclass(value, BaseException))
        names[name] = arguments(value) if built else []
        for member, found in public_members(value).items() if is_class else []:
            names[f"{name}.{member}"] = arguments(found) if inspect.isfunction(found) else []
    write("names.json", names)
    flags = {
        f"{name} {flag}": list(getattr(option.type, "choices", []))
        for name, command in commands.commands.items()
        for option in command.params
        for flag in [*option.opts, *option.secondary_opts]
        if flag.startswith("--")
    }
    write("flags.json", flags)


def densities():
    pins = {}
    for name, build in DENSITIES.items():
        model, rng = build().pymc_model, np.random.default_rng(0)
        at, start = log_density(model), model.initial_point()
        pins[name] = []
        for spread in (0.1, 0.4):
            point = {key: np.round(value + rng.normal(0, spread, value.shape), 2) for key, value in start.items()}
            value, gradient = at(point)
            listed = [{key: part.tolist() for key, part in parts.items()} for parts in (point, gradient)]
            pins[name].append({"point": listed[0], "log_density": value, "gradient": listed[1]})
    write("densities.json", pins)


def fits():
    for name, build in FITS.items():
        fit = build().fit(draws=25, tune=200, chains=2, cores=1, seed=1, progress=False)
        fit.save(HERE / "fits" / f"{name}.nc")
        pd.concat([fit.summary(), fit.selection_summary()]).to_csv(HERE / "fits" / f"{name}.csv")


def studies():
    """Each folder holds one replicate of every scenario. `finished.csv` is the summary of two, run without a break."""
    for name, run in STUDIES.items():
        out = FOLDER / "studies" / name
        run(replicates=1, jobs=1, out=out, progress=False)
        whole = run(replicates=2, jobs=1, progress=False)
        whole.table.to_csv(out / "finished.csv", index=False)
        for summary in ("summary.csv", "published.csv"):
            (out / summary).unlink(missing_ok=True)
    # Opening a journal writes the settings under which a folder may be resumed.
    from samplemodel.simulate.journal import Journal

    for name in simulate.STUDIES:
        Journal(FOLDER / "studies" / name, simulate.named_study(name), 1)


def programs():
    for path in (FOLDER / "programs").glob("*.py"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_program(path).to_csv(path.with_suffix(".csv"), float_format="%.9g")


def parts():
    """Only the parts' own folders are read again."""
    each_region(FOLDER / "parts")
    for name in ("report.html", "answers.csv", "answers.png"):
        (FOLDER / "parts" / name).unlink()


if __name__ == "__main__":
    if FOLDER is None:
        sys.exit(f"This is release {samplemodel.__version__}. Install one of {list(RELEASES)} to write its files.")
    warnings.simplefilter("ignore", samplemodel.SampleModelWarning)
    for step in (data, interface, densities, fits, studies, programs, parts):
        if step.__name__ in sys.argv[1:]:
            step()
