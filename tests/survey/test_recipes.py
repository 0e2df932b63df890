"""The recipes of the manual give what each survey's own formula gives, and what R gives."""

import re

import numpy as np
import pandas as pd
import pytest
import refresh
from helpers import ROOT
from recipe_files import write_recipe_files

from samplemodel import Design, pml, pw


@pytest.mark.expects("Dropped")
def test_the_recipes_follow_the_surveys_formulas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recipe_files()
    page, found = (ROOT / "docs" / "weights.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), found)

    pupils = found["pupils"]
    each = [pw(f"BSMMAT0{k} ~ books + (1 | IDSCHOOL)", pupils, found["two_levels"]).summary() for k in range(1, 6)]
    np.testing.assert_allclose(found["timss"].summary().estimate, np.mean([fit.estimate for fit in each], axis=0))

    by_cluster = pml(
        "modern ~ center(v012) + (1 | v021)",
        found["women"].query("in_union"),
        Design(cluster_weight="v005"),
        family="bernoulli",
    )
    np.testing.assert_allclose(found["dhs"].summary().estimate, by_cluster.summary().estimate, rtol=1e-4)

    people = found["people"]
    weight = people.WTMECPRP * (people.adult & (people.RIAGENDR == 2))
    mean = (weight * people.BMXBMI).sum() / weight.sum()
    totals = (weight * (people.BMXBMI - mean) / weight.sum()).groupby([people.SDMVSTRA, people.SDMVPSU]).sum()
    se = np.sqrt(2 * totals.groupby("SDMVSTRA").var().sum())
    assert found["nhanes"].summary().loc[2, ["estimate", "se"]].tolist() == pytest.approx([mean, se])

    # In a balanced panel, the trend is the weighted mean of each person's own.
    waves = found["waves"].pivot(index=["pidp", "c_indinus_lw"], columns="wave", values="wellbeing").reset_index()
    trend = np.average((waves[2] - waves[0]) / 2, weights=waves.c_indinus_lw)
    assert found["panel"].summary().estimate["wave"] == pytest.approx(trend)


@pytest.mark.expects("Dropped", "PSUs share a hracode")
def test_the_recipes_for_real_files_agree_with_r(shared, monkeypatch):
    monkeypatch.chdir(shared / "data" / "surveys")
    code, found = refresh.code(ROOT / "docs" / "real-files.md"), {}
    assert all(path.name in code for path in (shared / "data" / "surveys").iterdir())
    exec(code, found)
    for name, expected in pd.read_csv(ROOT / "tests" / "fixtures" / "real_files.csv", index_col=0).iterrows():
        np.testing.assert_allclose(found[name].summary().iloc[0][["estimate", "se"]], expected, rtol=1e-8, err_msg=name)
    assert found["turkey"].summary().iloc[0][["estimate", "se"]].tolist() == pytest.approx([453.5, 2.26], abs=0.01)
