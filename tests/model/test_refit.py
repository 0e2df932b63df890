"""Changing a model: new columns, priors that outlive their parameters, and the sampler's settings."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMPLE, WEIGHTS, survey

from samplemodel import (
    FlexibleSize,
    InputError,
    LognormalPropensity,
    LognormalSize,
    Prior,
    SampleModel,
    StratifiedPropensity,
    load,
)
from samplemodel.api import loading

pytestmark = [pytest.mark.short_run, pytest.mark.expects("is on its value given size")]
DATA = survey().sample(frac=1, random_state=0).rename(index="row {}".format)
NORMAL = Prior("Normal", mu=0, sigma=2)
SHORT = {"draws": 100, "tune": 100, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return SampleModel(SIMPLE, DATA, WEIGHTS).fit(**SHORT, target_accept=0.93)


def test_a_refit_reads_a_column_that_the_first_fit_did_not_use_and_keeps_target_accept(fit):
    changes = {"cluster_selection": LognormalSize("size")}
    expected = SampleModel(SIMPLE, DATA, WEIGHTS, **changes).fit(**SHORT, target_accept=0.93)
    pd.testing.assert_frame_equal(fit.refit(**changes).summary(), expected.summary())


@pytest.mark.expects("have no sampled unit", "vary within strata")
def test_a_loaded_fit_asks_for_the_table_that_it_did_not_keep(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, unit = load(tmp_path / "fit.nc"), StratifiedPropensity("stratum")
    with pytest.raises(InputError, match=r"'stratum'.*refit\(data=table"):
        loaded.refit(unit_selection=unit)
    strata = loaded.model.changed(DATA, unit_selection=unit).specs[0].unit.strata
    np.testing.assert_array_equal(strata.code, DATA["stratum"].iloc[fit.sample.rows])
    assert loaded.sampler_arguments()["target_accept"] == 0.93
    pd.testing.assert_series_equal(loaded.fitted(), fit.fitted())
    with pytest.raises(InputError, match="same table"):
        loaded.refit(DATA[1:], unit_selection=unit)


def test_priors_lapse_with_their_parameters_and_no_others():
    data = DATA.rename(columns={"x": "size_class", "z": "stratum_rank"})
    kept = {"size_class": NORMAL, "stratum_rank": NORMAL}
    priors = kept | {"size_link0": NORMAL, "propensity: outcome": NORMAL}
    model = SampleModel("y ~ size_class + stratum_rank + (1 | g)", data, WEIGHTS, priors=priors)
    assert model.ignorable().given_priors == kept
    assert model.ignorable().priors["size_class"] == NORMAL
    changed = model.changed(cluster_selection=FlexibleSize())
    assert changed.given_priors == kept | {"propensity: outcome": NORMAL}
    assert any("no size_link0" in note.text for note in changed.notes)
    with pytest.raises(InputError, match="size_link0"):
        model.changed(cluster_selection=None, priors=priors)
    with pytest.raises(InputError, match=r"refit cannot change 'effect'.*'effects'"):
        model.changed(effect="skewed")


def test_every_printed_selection_parameter_takes_a_prior(fit):
    ranges = {"var(size)": (0, np.inf), "var(propensity)": (0, np.inf), "corr(size, g)": (-1, 1)}
    laws = {(0, np.inf): Prior("Gamma", alpha=2, beta=1), (-1, 1): Prior("Uniform", lower=-1, upper=1), None: NORMAL}
    for name in fit.selection_summary().index:
        prior = laws[ranges.get(name)]
        assert SampleModel(SIMPLE, DATA, WEIGHTS, priors={name: prior}).priors[name] == prior


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"propensity: outcome": NORMAL, "propensity_slope": NORMAL}}, "same parameter"),
        (
            {"priors": {"size: g effect": NORMAL, "corr(size, g)": Prior("Uniform", lower=-1, upper=1)}},
            "same parameter",
        ),
        ({"priors": {"var(size)": NORMAL}}, "must lie within"),
        ({"priors": {"propensity: outcome": NORMAL}, "unit_selection": LognormalPropensity(0.1)}, "no parameter"),
    ],
)
def test_priors_that_conflict_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        SampleModel(SIMPLE, DATA, WEIGHTS, **arguments)


def test_a_fault_of_the_package_is_not_blamed_on_the_file(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(loading, "from_datasets", lambda *_: {}["a bug"])
    with pytest.raises(KeyError, match="a bug"):
        load(tmp_path / "fit.nc")


@pytest.mark.expects("have no sampled unit", "vary within strata")
def test_a_table_in_another_order_cannot_supply_a_column(fit):
    with pytest.raises(InputError, match="differs from the data that were fitted"):
        fit.model.changed(DATA[::-1].reset_index(drop=True), unit_selection=StratifiedPropensity("stratum"))
