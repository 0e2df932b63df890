"""The area-level model, against R's sae, dense algebra, numerical integration and simulated selection."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.sparse import csgraph

from samplemodel import Design, InputError, Nonresponse, Relative, direct, fay_herriot, small_areas

# A ring with a chord, a separate group of three, and two islands.
PAIRS = [(k, (k + 1) % 19) for k in range(19)] + [(0, 9), (19, 20), (20, 21)]
MAP = pd.DataFrame(PAIRS + [pair[::-1] for pair in PAIRS], columns=["area", "neighbour"])


def areas(seed=0, count=24, unsampled=(3, 20, 23)):
    rng, k = np.random.default_rng(seed), np.arange(count)
    table = pd.DataFrame({"area": k, "x": rng.normal(size=count), "v": rng.uniform(0.2, 1.5, count), "n": 6})
    y = 10 + table.x + 1.5 * np.sin(k / 3) + rng.normal(0, np.sqrt(0.2 + table.v))
    return table.assign(y=y.mask(table.area.isin(unsampled)), size=100 + 10 * k, region=k % 2)


def codes(result):
    return {note.code for note in result.notes}


def covered(prediction, truth):
    return ((prediction.lower <= truth) & (truth <= prediction.upper)).to_numpy()


@pytest.mark.parametrize(
    ("name", "formula", "area", "neighbours", "reference", "columns"),
    [
        ("milk", "yi ~ C(MajorArea)", "SmallArea", None, "milk_fh", ["eblup", "mse"]),
        ("grapes", "grapehect ~ area + workdays - 1", "id", None, "grapes_sfh", ["eblup_plain", "mse_plain"]),
        ("grapes", "grapehect ~ area + workdays - 1", "id", True, "grapes_sfh", ["eblup_spatial", "mse_spatial"]),
    ],
)
def test_reml_matches_sae(shared, name, formula, area, neighbours, reference, columns):
    folder = shared / "data" / "areas"
    table, neighbours = pd.read_csv(folder / f"{name}.csv"), neighbours and folder / "grapes_neighbours.csv"
    found = fay_herriot(formula, table, "var", area, method="reml", neighbours=neighbours).predict()
    expected = pd.read_csv(shared / "reference" / f"{reference}.csv")[columns]
    np.testing.assert_allclose(np.c_[found.estimate, found.se**2], expected, rtol=1e-4)


@pytest.mark.parametrize("neighbours", [None, MAP])
def test_under_reml_an_unsampled_area_is_one_with_an_endless_variance(neighbours):
    table = areas()
    vague = table.assign(y=table.y.fillna(0), v=table.v.where(table.y.notna(), 1e10))
    found, expected = (
        fay_herriot("y ~ x", t, "v", "area", method="reml", neighbours=neighbours) for t in (table, vague)
    )
    np.testing.assert_allclose(*(each.predict()[["estimate", "se"]] for each in (found, expected)), rtol=1e-4)
    draws = found.predict().draws()
    np.testing.assert_allclose([draws.mean(), draws.std()], found.predict()[["estimate", "se"]].T)


def dense_field(pairs, count):
    """The covariance of the scaled intrinsic autoregression, from each group's pseudo-inverse."""
    links = np.zeros((count, count))
    links[*pairs.T] = 1
    covariance, group = np.eye(count), csgraph.connected_components(links)[1]
    for members in (np.flatnonzero(group == g) for g in np.flatnonzero(np.bincount(group) > 1)):
        inside = np.ix_(members, members)
        inverse = np.linalg.pinv(np.diag(links[inside].sum(1)) - links[inside], 1e-10)
        covariance[inside] = inverse / stats.gmean(np.diag(inverse))
    return covariance


@pytest.mark.parametrize("neighbours", [None, MAP])
def test_the_posterior_is_that_of_dense_algebra(neighbours):
    table = areas()
    seen, X, field = table.y.notna().to_numpy(), np.c_[np.ones(24), table.x], dense_field(MAP.to_numpy(), 24)
    y, cells = table.y[seen].to_numpy(), []
    for sd in np.arange(0.025, 5, 0.05):
        for share in [0] if neighbours is None else np.arange(0.025, 1, 0.05):
            prior = 1e6 * X @ X.T + sd**2 * (share * field + (1 - share) * np.eye(24))
            total = prior[seen][:, seen] + np.diag(table.v[seen])
            gain = np.linalg.solve(total, prior[seen]).T
            mass = stats.multivariate_normal.logpdf(y, cov=total) + np.log(sd)
            cells.append(np.r_[mass, sd**2, share, gain @ y, np.diag(prior - gain @ prior[seen]) + (gain @ y) ** 2])
    cells = np.array(cells)
    (variance, share), mean, square = np.split(special.softmax(cells[:, 0]) @ cells[:, 1:], [2, 26])

    fit = fay_herriot("y ~ x", table, "v", "area", neighbours=neighbours, draws=40_000, seed=1)
    found, sd = fit.predict(), np.sqrt(square - mean**2)
    # Five Monte Carlo errors.
    np.testing.assert_array_less(np.abs(found.estimate - mean) / sd, 0.025)
    np.testing.assert_allclose(found.se, sd, rtol=0.02)
    assert fit.summary().estimate["var(area)"] == pytest.approx(variance, rel=0.02)
    assert fit.summary().estimate.get("spatial share", 0) == pytest.approx(share, abs=0.01)
    assert fit.summary().ess_bulk.min() > 30_000


def test_shares_have_the_posterior_of_numerical_integration():
    hits = np.random.default_rng(3).binomial(10, np.sin(np.clip(np.linspace(-0.1, 1.0, 40), 0, 2)) ** 2)
    table = pd.DataFrame({"y": hits / 10, "n": 10, "v": np.nan})
    with pytest.warns(UserWarning, match="take it from the other areas"):
        found = fay_herriot("y ~ 1", table, "v", sample_size="n", draws=20_000, seed=1).predict()

    eta = np.linspace(-1.5, 2.5, 801)
    share = np.sin(np.clip(eta, 0, np.pi / 2)) ** 2
    likelihood = stats.binom.pmf(hits[:, None], 10, share) * np.exp(-2 * (eta - np.clip(eta, 0, np.pi / 2)) ** 2)
    centre, sd = (each.ravel() for each in np.meshgrid(np.linspace(0.1, 0.8, 29), np.linspace(0.1, 0.7, 25)))
    prior = stats.norm.pdf(eta, centre[:, None], sd[:, None])
    marginal = prior @ likelihood.T
    mass = special.softmax(np.log(marginal).sum(axis=1) + np.log(sd))
    mean, square = (mass @ (prior @ (likelihood * share**power).T / marginal) for power in (1, 2))
    np.testing.assert_allclose(found.estimate, mean, atol=0.01)
    # A normal law cannot follow the skew at zero, and makes those areas' errors up to a fifth too large.
    assert (found.se / np.sqrt(square - mean**2)).between(0.95, 1.2).all()
    assert (found.lower[hits == 0] == 0).all()
    assert (found.upper[hits == 0] > 0.1).all()


@pytest.mark.parametrize("method", ["bayes", "reml"])
@pytest.mark.expects("fell outside 0 to 1", "estimated at zero")
def test_shares_stay_within_their_bounds_also_in_a_group_of_zeros(method):
    x = np.r_[np.linspace(-2, 2, 30), -6, 6]
    share = np.random.default_rng(1).binomial(5, special.expit(2 * x)) / 5
    table = pd.DataFrame({"x": x, "y": np.where(np.abs(x) < 5, share, np.nan), "n": 5, "low": x < -1.7})
    table = table.assign(y=table.y * ~table.low).eval("v = y * (1 - y) / 4")
    found = fay_herriot("y ~ x + low", table, "v", sample_size="n", method=method, seed=1).predict()
    assert found.lower.min() == 0
    assert found.upper.max() == 1
    assert found.estimate.between(0, 1).all()
    assert (found.se > 0).all()
    assert found.estimate[table.low].max() < 0.1


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-1e4, 1e4), st.sampled_from(["bayes", "reml"]))
@pytest.mark.expects("estimated at zero")
def test_other_units_and_origins_give_the_same_answer(seed, power, origin, method):
    table, factor = areas(seed).assign(p=np.linspace(0.3, 1, 24)), 10**power
    other = table.assign(y=factor * (table.y + origin), v=factor**2 * table.v, x=origin + 7 * table.x)
    given = {"sample_size": "n", "share": False, "method": method, "draws": 200, "seed": 1}
    given |= {"area_prob": "p"} if method == "bayes" else {}
    first, second = (fay_herriot("y ~ x", each, "v", "area", **given).predict() for each in (table, other))
    np.testing.assert_allclose(second.estimate / factor - origin, first.estimate, atol=1e-3)
    np.testing.assert_allclose(second.se / factor, first.se, rtol=1e-3)


def test_estimated_variances_are_not_trusted():
    """With five skewed units, an area with a low mean also has a low variance."""
    rng, count = np.random.default_rng(0), 1500
    truth = rng.normal(5, 0.5, count)
    units = truth[:, None] + rng.exponential(2, (count, 5)) - 2
    table = pd.DataFrame({"y": units.mean(axis=1), "v": units.var(axis=1, ddof=1) / 5, "n": 5})
    known, smoothed = (fay_herriot("y ~ 1", table, "v", sample_size=n, draws=500, seed=1) for n in (None, "n"))
    assert covered(known.predict(), truth).mean() < 0.85
    assert "areas.known-variances" in codes(known)
    assert 0.9 < covered(smoothed.predict(), truth).mean() < 0.97


@pytest.mark.parametrize("on_effect", [True, False])
def test_unsampled_areas_follow_the_complement_rule(on_effect):
    """Areas are drawn by their true values, or else by their covariate alone, which does no harm."""
    rng, count = np.random.default_rng(0), 6000
    x, effect = rng.normal(size=(2, count))
    p = special.expit(-0.8 * (x + effect * on_effect) + rng.normal(0, 0.5, count))
    seen, truth = rng.random(count) < p, 5 + x + effect
    table = pd.DataFrame({"x": x, "y": np.where(seen, truth + rng.normal(size=count), np.nan), "v": 1.0, "p": p})

    def unsampled(table, **given):
        found = fay_herriot("y ~ x", table, "v", draws=300, seed=1, **given).predict()[~seen]
        return (found.estimate - truth[~seen]).mean(), covered(found, truth[~seen]).mean(), set(found.rule)

    assert unsampled(table)[0] == pytest.approx(-0.65 * on_effect, abs=0.12)
    for known, rule in ((table.assign(p=table.p.where(seen)), "complement"), (table, "given size")):
        bias, coverage, rules = unsampled(known, area_prob="p")
        assert (bias, coverage, rules) == (pytest.approx(0, abs=0.12), pytest.approx(0.945, abs=0.025), {rule})


def test_aggregates_benchmarks_and_the_rest_of_a_prediction():
    fit = fay_herriot("y ~ x + (1 | area)", areas().set_index("area"), "v", units="size", seed=1)
    found, size = pickle.loads(pickle.dumps(fit)).predict(), areas()["size"]
    expected = (found.draws() * size).T.groupby(areas().region).sum().T / size.groupby(areas().region).sum()
    np.testing.assert_allclose(found.aggregate("region")[["estimate", "se"]].T, [expected.mean(), expected.std()])
    np.testing.assert_allclose(fit.predict(benchmark=10.3).draws() @ size / size.sum(), 10.3)
    assert found.ranks()["rank"].sum() == pytest.approx(24 * 25 / 2)
    assert found.diagnostics().plot().axes
    assert found.map(str).iloc[0, 0] == "True"
    with pytest.raises(InputError, match="units="):
        fay_herriot("y ~ x", areas(), "v", "area").predict().aggregate()


def test_a_variance_of_zero_is_reported():
    table = areas().assign(y=lambda t: 2 + t.x + 0.01 * np.cos(t.area))
    for neighbours in (None, MAP):
        with pytest.warns(UserWarning, match="estimated at zero"):
            fit = fay_herriot("y ~ x", table, "v", "area", method="reml", neighbours=neighbours)
        assert fit.summary().estimate["var(area)"] == 0


def changed(column, value):
    table = areas()
    return table.assign(**{column: table[column].mask(table.area == 5, value)})


@pytest.mark.parametrize(
    ("table", "given", "message"),
    [
        (changed("v", -1), {}, "variance 'v' is -1 in area 5. A variance cannot be negative"),
        (changed("v", -1), {"sample_size": "n"}, "cannot be negative"),
        (changed("v", np.nan), {}, "variance 'v' is missing in area 5.*sample_size="),
        (changed("v", 0), {}, "variance 'v' is 0 in area 5.*sample_size="),
        (changed("y", np.inf), {}, "'y' is inf in area 5"),
        (changed("n", 0), {"sample_size": "n"}, "sample_size 'n' is 0 in area 5"),
        (areas().assign(n=1), {"sample_size": "n"}, "Too few areas have several"),
        (changed("area", 6), {}, "area 6 is repeated"),
        (changed("area", np.nan), {}, "needs its 'area'"),
        (changed("x", np.nan), {}, "'x' is missing in area 5"),
        (changed("size", 0), {"units": "size"}, "units 'size' is 0 in area 5"),
        (areas()[:5], {}, "2 coefficients, and only 4 areas"),
        (areas(), {"formula": "y ~ C(area)"}, "24 coefficients, and only 21 areas"),
        (areas(), {"formula": "y ~ x + I(2 * x)"}, "collinear"),
        (areas(), {"formula": "log(y) ~ x"}, "column of direct estimates"),
        (areas(), {"formula": "y ~ x + (x | area)"}, "no random slope"),
        (areas(), {"formula": "y ~ x + (1 | region/area)"}, "one effect for each area"),
        (areas(), {"share": True}, "as a fraction"),
        (areas(), {"area_prob": "n"}, "at most 1"),
        (areas(), {"area_prob": "v", "method": "reml"}, "ignores how the areas were selected"),
        (areas(), {"method": "ml"}, "bayes, reml"),
        (areas(), {"variance": "vv"}, "Did you mean 'v'"),
        (areas(), {"variance": [1.0] * 24}, "name of a column"),
        (areas().assign(y=2), {}, "nothing to model"),
    ],
)
def test_bad_input_is_named(table, given, message):
    with pytest.raises(InputError, match=message):
        fay_herriot(**{"formula": "y ~ x", "table": table, "variance": "v", "area": "area"} | given)


def survey_of_psus(count, seed=0):
    """Areas with four PSUs of six units, or with one of 24. PSUs differ more than areas do."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"area": np.arange(count), "x": rng.normal(size=count), "people": 5000})
    truth, area = 10 + frame.x + rng.normal(0, 0.6, count), np.repeat(np.arange(count), 24)
    psu = 4 * area + np.arange(len(area)) % 4 * (area % 2)
    y = truth.to_numpy()[area] + rng.normal(size=4 * count)[psu] + rng.normal(size=len(area))
    return pd.DataFrame({"area": area, "psu": psu, "y": y, "w": rng.uniform(1, 2, len(area))}), frame, truth


def test_an_area_with_one_psu_or_none_has_an_honest_interval():
    survey, frame, truth = survey_of_psus(1500)
    survey, design = survey[survey.area % 3 > 0], Design(overall_weight="w", psu="psu")
    result = small_areas("y ~ x + (1 | area)", survey, design, frame, draws=400, seed=1)
    kind = np.where(frame.area % 3 == 0, "none", np.where(frame.area % 2, "four", "one"))
    coverage = pd.Series(covered(result["mean"], truth)).groupby(kind).mean()
    assert coverage.between(0.91, 0.985).all(), coverage
    assert "areas.one-psu" in codes(result)
    with pytest.warns(UserWarning, match="Nearly every area has one PSU"):
        small_areas("y ~ x + (1 | area)", survey[survey.area % 2 == 0], design, frame, draws=50)


def test_small_areas_chooses_the_model_and_makes_the_direct_estimates(tmp_path):
    survey, frame, _ = survey_of_psus(30)
    design, given = Design(overall_weight="w", psu="psu"), {"units": "people", "seed": 1}
    found = small_areas("y ~ x", survey[48:], design, frame, by="area", indicators=["mean", "total"], **given)
    with pytest.warns(UserWarning, match="lie in one PSU"):
        expected = direct("y", survey[48:], design, by="area").summary()
    np.testing.assert_allclose(found["mean"][["direct", "direct_se"]][2:], expected[["estimate", "se"]])
    np.testing.assert_allclose(found["total"].estimate, 5000 * found["mean"].estimate)
    np.testing.assert_allclose(found.national.estimate, np.array([1, 30 * 5000]) * found["mean"].estimate.mean())
    assert found.national.direct["mean"] == pytest.approx(np.average(survey.y[48:], weights=survey.w[48:]))
    assert "parameters.csv" in found.save(tmp_path)
    assert "Fay and Herriot" in found.methods()

    both = survey.merge(frame[["area", "x"]])
    forced = small_areas("log(y) ~ x + (1 | area)", both, design, frame, model="area", **given)
    assert forced["mean"].direct[1] == pytest.approx(np.average(np.log(survey.y[24:48]), weights=survey.w[24:48]))
    poor = small_areas("y ~ x + (1 | area)", survey, design, frame, threshold=Relative(0.9), **given)
    assert list(poor) == ["mean", "share", "gap"]
    assert poor["share"].lower.min() >= 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"indicators": ["gini"]}, "not the Gini coefficient"),
        ({"indicators": ["median"]}, "not the median"),
        ({"indicators": ["total"]}, "A total needs each area's number of units"),
        ({"unit_rate": 0.8}, "no tipping points"),
        ({"by": "people"}, "call aggregate"),
        ({"transform": "log"}, "takes no transform"),
        ({"model": "unit"}, "no column 'x'"),
        ({"model": "unit", "method": "reml"}, "method is for the area-level model"),
        ({"frame": survey_of_psus(30)[1][1:]}, "sampled areas are not in the frame: '0'"),
        ({"model": "area", "frame": pd.concat([survey_of_psus(30)[1]] * 2)}, "is repeated"),
        ({"boundary_id": "name"}, "Give boundaries= too"),
    ],
)
def test_what_the_area_level_job_refuses(given, message):
    survey, frame, _ = survey_of_psus(30)
    with pytest.raises(InputError, match=message):
        small_areas("y ~ x + (1 | area)", survey, Design(psu="psu"), **{"frame": frame} | given)


def test_the_command_takes_a_survey_or_direct_estimates(cli):
    survey, frame, _ = survey_of_psus(24)
    for name, table in {"survey": survey, "frame": frame, "direct": areas(), "map": MAP}.items():
        table.to_csv(f"{name}.csv", index=False, float_format="%.17g")
    given = ["--area", "area", "--neighbours", "map.csv", "--seed", "1", "--out", "out"]
    code, out, err = cli("areas", "survey.csv", "y ~ x", "--frame", "frame.csv", "--psu", "psu", *given)
    assert code == 0, err
    expected = small_areas("y ~ x + (1 | area)", survey, Design(psu="psu"), frame, neighbours=MAP, seed=1)
    np.testing.assert_allclose(pd.read_csv("out/areas.csv").estimate, expected["mean"].estimate)

    code, out, err = cli("areas", "direct.csv", "y ~ x", "--variance", "v", "--method", "reml", *given)
    assert code == 0, err
    expected = fay_herriot("y ~ x", areas(), "v", "area", method="reml", neighbours=MAP).predict()
    np.testing.assert_allclose(pd.read_csv("out/areas.csv")[["estimate", "se"]], expected[["estimate", "se"]])
    assert "REML" in out


def test_weights_that_the_covariates_explain_give_one_answer_however_they_are_rounded():
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(0, 0.5, 200))
    p, y = size / size.max(), np.log(size) + rng.normal(0, 1.4, 200)
    table = pd.DataFrame({"y": np.where(rng.random(200) < p, y, np.nan), "size": size, "v": 1.0})
    exact, rounded, unweighted = (
        fay_herriot("y ~ log(size)", table.assign(p=chance), "v", area_prob=column, seed=1)
        for chance, column in ((p, "p"), (p.round(3), "p"), (p, None))
    )
    assert list(exact.summary().index) == list(rounded.summary().index) == list(unweighted.summary().index)
    np.testing.assert_allclose(exact.predict().estimate, rounded.predict().estimate, atol=0.02)
    assert set(exact.predict().rule) == {"sampled", "given size"}


@pytest.mark.parametrize(
    ("people", "design", "expected"),
    [(360, {}, set()), (3600, {}, {"frame.number-differs"}), (360, {"subset": "kept"}, {"frame.no-subset"})],
)
@pytest.mark.filterwarnings("ignore::samplemodel.DataWarning")
def test_numbers_of_units_that_may_count_other_people_draw_a_warning(people, design, expected):
    survey, frame, _ = survey_of_psus(20)
    survey, design = survey.assign(w=10 * survey.w, kept=survey.index % 2), Design(overall_weight="w", **design)
    found = small_areas("y ~ x + (1 | area)", survey, design, frame.assign(people=people), units="people", seed=1)
    assert {note.code for note in found.notes if note.category} == expected


def test_the_nonresponse_of_clusters_is_refused():
    survey, frame, _ = survey_of_psus(20)
    design = Design(overall_weight="w", psu="psu", nonresponse=Nonresponse(cluster_rate=0.7, cluster_odds=2))
    with pytest.raises(InputError, match="nonresponse of clusters"):
        small_areas("y ~ x + (1 | area)", survey, design, frame)
