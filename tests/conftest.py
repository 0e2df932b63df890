import os
import re
import tempfile
from dataclasses import replace

import pandas as pd
import pytest
from helpers import BEE, BEE_DESIGN, SCHOOLS, SHARED, TWO_STAGE, quick, survey
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=15, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    help = "Give every seeded chain another stream of draws, as another processor's rounding would."
    parser.addoption("--stream", type=int, default=0, help=help)


@pytest.fixture(scope="session", autouse=True)
def stream(request):
    """A test must hold for any stream. Other processes keep the usual one."""
    from samplemodel.bayes import sampling

    run_nuts, offset = sampling.run_nuts, request.config.getoption("stream")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            sampling, "run_nuts", lambda *given: run_nuts(*given[:2], replace(given[2], seed=given[2].seed + offset))
        )
        yield


def pytest_configure(config):
    """All workers and subprocesses share one empty cache of compiled models, so every run is cold."""
    if not hasattr(config, "workerinput") and "SAMPLEMODEL_CACHE" not in os.environ:
        cache = tempfile.TemporaryDirectory(prefix="samplemodel-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["SAMPLEMODEL_CACHE"] = cache.name


def pytest_collection_modifyitems(items):
    """Turn the marks `expects` and `short_run` into warning filters."""
    for item in items:
        phrases = [phrase for mark in item.iter_markers("expects") for phrase in mark.args]
        if item.get_closest_marker("short_run"):
            phrases += ["R-hat exceeds", "effective sample size is below"]
        for phrase in phrases:
            pattern = re.escape(phrase).replace(":", r"\x3a")  # A colon would end the filter's field.
            item.add_marker(pytest.mark.filterwarnings(f"ignore:.*{pattern}:samplemodel.SampleModelWarning"))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def pisa(shared):
    data = pd.read_csv(shared / "data" / "pisa2000.csv")
    return data.assign(mn_isei=data.groupby("id_school")["isei"].transform("mean"))


@pytest.fixture(scope="session")
def bee_fit(shared):
    from samplemodel import LognormalSize, SampleModel, StratifiedPropensity

    data = pd.read_csv(shared / "data" / "bee_sample.csv")
    models = {"cluster_selection": LognormalSize("size"), "unit_selection": StratifiedPropensity("stratum")}
    return SampleModel(BEE, data, BEE_DESIGN, **models).fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def schools():
    """A sample of scheme A2/B2, its population, and the frame with true means in `score`."""
    import numpy as np

    from samplemodel.simulate import school_population, school_sample

    rng = np.random.default_rng(0)
    population = school_population(rng)
    return school_sample(population, rng), population, population.frame()


@pytest.fixture(scope="session")
def school_fit(schools):
    from samplemodel import LognormalSize, StratifiedPropensity

    models = {"cluster_selection": LognormalSize("size"), "unit_selection": StratifiedPropensity("stratum")}
    return quick(SCHOOLS, schools[0], TWO_STAGE, draws=1000, **models)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds data.csv, and returns its exit status, output and errors."""
    from samplemodel.cli import main

    monkeypatch.chdir(tmp_path)
    survey().to_csv("data.csv", index=False)

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
