"""Designs as agencies ship them, each against its published formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import survey
from scipy import stats
from scipy.linalg import hadamard

from samplemodel import (
    Bootstrap,
    Design,
    InputError,
    ReplicateWeights,
    SampleModel,
    analyse,
    cml,
    direct,
    el,
    el_mean,
    el_quantile,
    el_total,
    pairwise,
    pml,
    pw,
    wee,
)

pytestmark = pytest.mark.filterwarnings("ignore::samplemodel.SampleModelWarning")
FINAL = Design(overall_weight="w")


def first(result):
    return result.summary().iloc[0]


def freedom_shown(row):
    """The degrees of freedom that an interval's length implies."""
    candidates = np.arange(1, 200)
    return candidates[np.argmin(np.abs(stats.t.ppf(0.975, candidates) - (row.upper - row.estimate) / row.se))]


def with_replicates(data, factors):
    columns = pd.DataFrame(data.w.to_numpy()[:, None] * factors, data.index).add_prefix("r")
    return data.join(columns), list(columns)


@pytest.mark.parametrize("declared", [{"method": "sdr"}, {"method": "jackknife", "scale": 4 / 32}], ids=str)
def test_successive_differences_follow_the_census_bureaus_formula(declared):
    data, rng = survey(clusters=80).assign(w=lambda d: d.wc * d.wu), np.random.default_rng(0)
    signs = hadamard(32)[1:][np.arange(len(data) + 1) * 3 % 31]
    factors = (1 + (signs[:-1] - signs[1:]) / 8**0.5) * rng.lognormal(0, 0.15, (len(data), 32))
    factors[[3, 40], [1, 7]] = -0.2
    data, names = with_replicates(data, factors)
    gaps = data.y @ data[names] / data[names].sum() - np.average(data.y, weights=data.w)
    design = Design(overall_weight="w", replication=ReplicateWeights(names, **declared))
    for result in (direct("y", data, design), el_mean("y", data, design), wee("y ~ 1 + (1 | g)", data, design)):
        assert first(result).se == pytest.approx(np.sqrt(np.sum(gaps**2) * 4 / 32))
    assert np.isfinite(pml("y ~ x + (1 | g)", data, design).summary().se).all()
    with pytest.raises(InputError, match="missing code"):
        direct("y", data.assign(r3=-9), design)


def test_degrees_of_freedom_are_the_rank_of_the_replicates_less_one():
    """There are 9 zones, and 21 further columns that copy the weight. Region 0 has two of the zones."""
    data = survey(clusters=18).assign(w=5.0, region=lambda d: 1 * (d.g >= 4))
    g = data.g.to_numpy()[:, None]
    data, names = with_replicates(data, 1 + (g // 2 == np.arange(30)) * (-1) ** g)
    design = Design(overall_weight="w", replication=ReplicateWeights(names, "paired-jackknife"))
    assert freedom_shown(first(direct("y", data, design))) == freedom_shown(first(el_mean("y", data, design))) == 9
    assert [freedom_shown(row) for _, row in direct("y", data, design, by="region").summary().iterrows()] == [2, 7]
    assert pw("y ~ x + (1 | g)", data, design).coefficients().df.max() <= 9


def test_a_result_with_replicates_can_be_pickled():
    result = pw("y ~ x + (1 | g)", survey(), replication=Bootstrap(20))
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(*(each.marginal_means("x", [0], covariates="sampled") for each in (result, again)))


def test_a_lonely_psu_is_centred_on_the_mean_psu():
    data = survey(clusters=21).assign(w=3.0, pair=lambda d: d.g // 2, y=lambda d: d.y + 20)
    totals = (3 * data.y).groupby(data.g).sum().to_numpy()
    variance = np.sum(np.diff(totals[:20])[::2] ** 2) + (totals[20] - totals.mean()) ** 2
    design = Design(overall_weight="w", strata="pair", psu="g", lonely_psu="adjust")
    assert first(el_total("y", data, design)).se == pytest.approx(variance**0.5)
    assert first(direct("y", data, design, quantity="total")).se == pytest.approx(variance**0.5)


def test_a_shares_effective_size_is_at_most_its_rows():
    data = pd.DataFrame({"ill": [1] * 3 + [0] * 77, "w": [1] * 3 + [9] * 77})
    row = first(direct("ill", data, FINAL))
    assert row.upper == pytest.approx(stats.beta.ppf(0.975, 80 * row.estimate + 1, 80 * (1 - row.estimate)))


def test_a_quantile_inside_a_heap_of_ties_is_that_value():
    data = pd.DataFrame({"pay": [10] * 150 + [*range(11, 261)], "w": np.resize([1, 2, 3], 400)})
    result = el_quantile("pay", 0.15, data, FINAL)
    assert first(result).lower <= 10 == first(result).estimate <= first(result).upper
    assert any(note.category and "tied" in note.text for note in result.notes)


class TestGroupsThatDifferBetweenImputations:
    @pytest.fixture
    def tables(self):
        data, rng = survey(clusters=60).assign(w=lambda d: d.wc * d.wu), np.random.default_rng(0)
        scores = [data.y + rng.normal(0, 0.6, len(data)) for _ in range(3)]
        return [data.assign(y=score, low=score < 0.8) for score in scores]

    @staticmethod
    def rubin(results):
        estimates, errors = (np.array([each.summary()[name] for each in results]) for name in ("estimate", "se"))
        total = np.mean(errors**2, axis=0) + (1 + 1 / len(results)) * estimates.var(axis=0, ddof=1)
        return np.column_stack([estimates.mean(axis=0), total**0.5])

    @pytest.mark.parametrize("estimator", [pw, pml, cml, wee, pairwise, el, direct, el_mean])
    def test_each_is_analysed_with_its_own_rows(self, tables, estimator):
        asked = "y" if estimator in (direct, el_mean) else "y ~ x + (1 | g)"
        whole = {"cluster_weight": "wc", "overall_weight": "w", "psu": "g"}
        design = Design(**whole, subset="low")
        expected = self.rubin([estimator(asked, table, design) for table in tables])
        wide = tables[0].drop(columns=["y", "low"])
        wide = wide.assign(**{f"{name}{k}": table[name] for k, table in enumerate(tables, 1) for name in ("y", "low")})
        for result in (
            estimator(asked, tables, design),
            estimator(asked, pd.concat([t.assign(m=k) for k, t in enumerate(tables, 1)]), design, imputation="m"),
            estimator(asked, wide, design, plausible_values={"y": "y1..3", "low": "low1..3"}),
            estimator(asked, [table.assign(y=table.y.where(table.low)) for table in tables], Design(**whole)),
        ):
            np.testing.assert_allclose(result.summary()[["estimate", "se"]], expected, rtol=1e-6)
            assert result.facts["Imputations"] == "3"

    def test_domains(self, tables):
        expected = self.rubin([direct("y", table, FINAL, by=["low", "b"]) for table in tables])
        np.testing.assert_allclose(direct("y", tables, FINAL, by=["low", "b"]).summary()[["estimate", "se"]], expected)

    def test_a_domain_that_some_imputations_lack_has_no_estimate(self, tables):
        marked = [
            table.assign(kind=np.where((table.g < 2) & (k == 1), "rare", "usual")) for k, table in enumerate(tables)
        ]
        result = direct("y", marked, FINAL, by="kind")
        assert result.summary().estimate.isna().to_dict() == {"rare": True, "usual": False}
        assert any("rare has no row in some imputations" in note.text for note in result.notes)

    def test_a_total_or_a_category_without_rows_is_zero(self, tables):
        marked = [table.assign(kind=1 * ((table.g < 9) & (k == 1))) for k, table in enumerate(tables)]
        found = direct("c", marked, FINAL, by="kind", quantity="total").summary().estimate[1]
        assert found == pytest.approx(np.sum(marked[1].eval("w * c * kind")) / 3)
        graded = tables[0].assign(o=pd.Categorical(np.digitize(tables[0].y, [0, 1]), ordered=True))
        shares = (
            direct("o", [graded.assign(s=graded.y > cut) for cut in (0, -9)], Design(subset="s"), quantity="categories")
            .summary()
            .estimate
        )
        assert shares.tolist()[0] == pytest.approx(np.mean(graded.o == 0) / 2)
        assert shares.sum() == pytest.approx(1)

    def test_what_cannot_be_pooled_is_refused(self, tables):
        design = Design(overall_weight="w", subset="low")
        for run in (SampleModel, analyse):
            with pytest.raises(InputError, match=r"'low' differs between the imputations.*pw, pml"):
                run("y ~ x + (1 | g)", tables, design)
        with pytest.raises(InputError, match="centred or scaled by its own rows"):
            pw("y ~ center(x) + (1 | g)", tables, design)
        result = pw("y ~ x + (1 | g)", tables, design)
        assert np.isfinite(result.icc().se).all()
        with pytest.raises(InputError, match="different rows"):
            result.cluster_effects()

    @pytest.mark.parametrize("command", [["fit"], ["areas", "--frame", "data.csv"]], ids=lambda words: words[0])
    def test_the_commands_refuse_it_too(self, tables, cli, command):
        pd.concat(table.assign(copy=k) for k, table in enumerate(tables, 1)).to_csv("stacked.csv", index=False)
        flags = ["--imputation", "copy", "--subset", "low", "--overall-weight", "w"]
        code, _, err = cli(*command, "stacked.csv", "y ~ x + (1 | g)", *flags)
        assert code == 2
        assert "'low' differs between the imputations" in err


def test_areas_may_cut_across_strata_and_psus():
    data = survey(clusters=50, most=30).assign(w=lambda d: d.wu, line=lambda d: d.index % 3, home=lambda d: d.index)
    plain = pml("y ~ x + (1 | g)", data, Design(overall_weight="w", weight_split=0)).summary()
    for design in (Design(overall_weight="w", strata="line"), Design(overall_weight="w", strata="line", psu="home")):
        pd.testing.assert_frame_equal(pml("y ~ x + (1 | g)", data, design).summary(), plain, rtol=1e-6)
        text = analyse("y ~ x + (1 | g)", data, design, methods=["pw"]).text()
        assert "Strata: 3 (line)" in text
        assert f"(PSUs): {len(data):,}" in text
    # Each PSU reaches a little into the next area, which chains them all together.
    chained = Design(cluster_weight="wc", psu="psu")
    result = pml("y ~ x + (1 | g)", data.assign(psu=data.g.shift(2, fill_value=0)), chained)
    np.testing.assert_allclose(
        result.summary().se, pml("y ~ x + (1 | g)", data, Design(cluster_weight="wc")).summary().se
    )
    assert "variance.crossed-psus" in {note.code for note in result.notes if note.category}


@pytest.mark.parametrize(
    ("formula", "design", "named"),
    [
        ("y ~ wave + (1 | id)", None, "values of wave"),
        ("y ~ 1 + (1 | id)", None, "blocks of the file"),
        ("y ~ wave + (1 | wave:id)", None, None),
        ("y ~ half + (1 | g)", None, None),
    ],
)
def test_ids_that_restart_are_noticed(formula, design, named):
    data = survey(clusters=160, most=25).assign(
        wave=lambda d: d.g // 80, id=lambda d: d.g % 80, half=lambda d: d.index % 2
    )
    notes = pml(formula, data, design).notes
    found = [note.text for note in notes if note.code == "data.ids-restart" and note.category]
    assert named in found[0] if named else not found
    with pytest.raises(InputError, match=r"write \(1 \| wave:id\)"):
        pml("y ~ 1 + (1 | id)", data, Design(overall_weight="wu", strata="wave"))
