"""A single final weight, weights at the wrong level, and weights that cannot be right."""

import numpy as np
import pytest
from helpers import SIMPLE, WEIGHTS, survey
from hypothesis import given
from hypothesis import strategies as st

from samplemodel import DataWarning, Design, InputError, SampleModel, compare_splits, el, pairwise, pml, pw, wee
from samplemodel.survey.build import build_sample

DATA = survey().assign(w=lambda d: d.wc * d.wu, n=lambda d: d.groupby("g").g.transform("size"))
FINAL = Design(overall_weight="w")


def warnings_of(data, design):
    return " ".join(note.text for note in build_sample(SIMPLE, data, design).notes if note.category)


@pytest.mark.parametrize("method", [pw, el, wee, pairwise])
def test_a_final_weight_that_is_the_clusters_gives_their_fit(method):
    found = method(SIMPLE, DATA.assign(w=4 * DATA.wc), FINAL)
    np.testing.assert_allclose(found.summary(), method(SIMPLE, DATA, Design(cluster_weight="wc")).summary(), rtol=1e-5)
    assert all(any(words in note.text for note in found.notes) for words in ("mean of 'w'", "self-weighting"))


@given(split=st.floats(0.01, 1), factor=st.floats(1e-3, 1e6), levels=st.sampled_from(["g", "top/g"]))
def test_the_stages_multiply_to_the_final_weight_whatever_its_scale(split, factor, levels):
    design, formula = Design(overall_weight="w", weight_split=split), f"y ~ x + (1 | {levels})"
    sample, scaled = (build_sample(formula, DATA.assign(w=DATA.w * k), design) for k in (1, factor))
    np.testing.assert_allclose(sample.overall_weight, DATA.w.iloc[sample.rows])
    np.testing.assert_allclose(scaled.unit_weight, sample.unit_weight)
    assert sample.unit_weight.min() == pytest.approx(1)


def test_the_splits_run_from_the_units_to_the_clusters():
    results = compare_splits(SIMPLE, DATA, FINAL).results
    root = DATA.assign(root=DATA.groupby("g").w.transform("mean") ** 0.5)
    expected = {
        "split 0": pml(SIMPLE, DATA, Design(unit_weight="w")),
        "split 0.5": pml(SIMPLE, root, Design(cluster_weight="root", overall_weight="w")),
        "split 1": pml(SIMPLE, DATA, Design(unit_weight="w"), scaling="size-offset"),
    }
    for label, result in expected.items():
        np.testing.assert_allclose(results[label].summary(), result.summary(), rtol=1e-5)
    with pytest.raises(InputError, match="compare_scalings"):
        compare_splits(SIMPLE, DATA, WEIGHTS)


@pytest.mark.parametrize("scaling", ["size", "effective", "none", "cluster"])
@pytest.mark.parametrize("method", [pw, el])
def test_an_explicit_scaling_takes_the_weight_as_it_stands(method, scaling):
    with pytest.warns(DataWarning, match="with an explicit scaling none is derived"):
        found = method(SIMPLE, DATA, FINAL, scaling=scaling)
    np.testing.assert_allclose(
        found.summary(), method(SIMPLE, DATA, Design(unit_weight="w"), scaling=scaling).summary()
    )


@pytest.mark.parametrize("method", [pw, el])
def test_a_persons_weight_is_not_taken_as_the_occasions(method):
    with pytest.warns(DataWarning, match=r"taken as the weight of the g itself.*name a scaling"):
        moved = method(SIMPLE, DATA, Design(unit_weight="wt"))
    assert moved.summary().equals(method(SIMPLE, DATA, Design(cluster_weight="wt")).summary())
    with pytest.warns(DataWarning, match="pass it as cluster_weight"):
        method(SIMPLE, DATA, Design(unit_weight="wt"), scaling="size")
    with pytest.warns(DataWarning, match="pass it as cluster_weight"):
        method(SIMPLE, DATA.assign(within=DATA["size"] / DATA.n), Design(unit_weight="within"))


def test_the_sample_model_takes_such_a_weight_as_the_clusters_too():
    with pytest.warns(DataWarning, match="taken as the weight of the g itself"):
        model = SampleModel(SIMPLE, DATA, Design(unit_weight="wt"))
    np.testing.assert_array_equal(model.sample.clusters.weight, DATA.groupby("g").wt.first())
    assert model.cluster_selection is not None
    assert (model.sample.unit_weight == 1).all()


def test_swapped_stages_are_named():
    data = DATA.assign(within=DATA["size"] / DATA.n, final=DATA.wc * DATA["size"] ** 0.5)
    swapped = warnings_of(data, Design(cluster_weight="final", overall_weight="wc"))
    assert "swapped, pass cluster_weight='wc', overall_weight='final'" in swapped
    assert "swapped" in warnings_of(data, Design(cluster_weight="within", unit_weight="wc"))
    with pytest.raises(InputError, match="swapped"):
        build_sample(SIMPLE, data, Design(cluster_weight="wu", unit_weight="wc"))
    assert not warnings_of(data, Design(cluster_weight="wc", overall_weight="final"))
    assert not warnings_of(data, Design(cluster_weight="wc", unit_weight="within"))


def test_an_overall_probability_is_noticed():
    design = Design(cluster_weight="wc", unit_prob="p")
    assert "pass its inverse as overall_weight" in warnings_of(DATA.assign(p=1 / DATA.w), design)
    assert not warnings_of(DATA.assign(p=1 / DATA.wu), design)


def test_a_conditional_weight_passed_as_the_overall_one_is_noticed():
    data, design = DATA.assign(within=DATA["size"] / DATA.n), Design(cluster_weight="wc", overall_weight="given")
    assert "pass it as unit_weight" in warnings_of(data.assign(given=data.within), design)
    assert not warnings_of(data.assign(given=data.within * data.wc * data.wu / 1000), design)


def test_a_sas_zero_is_zero():
    design = Design(cluster_weight="wc", overall_weight="w")
    with pytest.warns(DataWarning, match="with zero weight"):
        exact, tiny = (pw(SIMPLE, DATA.assign(w=DATA.w.mask(DATA.index % 16 == 0, v)), design) for v in (0, 5.4e-79))
    np.testing.assert_array_equal(tiny.summary(), exact.summary())


@pytest.mark.parametrize("value", [1e-9, 99_999])
def test_an_absurd_weight_is_pointed_out(value):
    assert f"it is {value:g} in row 7" in warnings_of(DATA.assign(wu=DATA.wu.mask(DATA.index == 7, value)), WEIGHTS)


def test_certain_clusters_are_not_absurd():
    assert not warnings_of(DATA.assign(wc=np.where(DATA.g < 3, 1, 500 * DATA.wc)), WEIGHTS)


@pytest.mark.parametrize(("factor", "warned"), [(99, False), (101, True)])
def test_a_weight_is_absurd_from_a_hundred_times_the_next_largest(factor, warned):
    data = DATA.assign(wu=DATA.wu.mask(DATA.index == 7, factor * DATA.wu.drop(7).max()))
    assert ("far from the rest in 1 rows" in warnings_of(data, WEIGHTS)) == warned
