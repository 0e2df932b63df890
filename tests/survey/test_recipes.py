"""The recipes of the manual give what each survey's own formula gives, and what R gives."""

import re

import numpy as np
import pandas as pd
import pytest
import refresh
from helpers import ROOT
from recipe_files import write_recipe_files

from samplemodel import DataWarning, pw

PAGE = ROOT / "docs" / "how-to" / "survey-files.md"


def test_the_recipes_for_simulated_files_follow_the_surveys_formulas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recipe_files()
    found, blocks = {}, re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    imports = blocks[0].splitlines()[0]
    with pytest.warns(DataWarning, match="Dropped"):
        exec("\n".join([imports, *(block for block in blocks if re.search("timss|panel", block))]), found)

    pupils = found["pupils"]
    each = [pw(f"BSMMAT0{k} ~ books + (1 | IDSCHOOL)", pupils, found["two_levels"]).summary() for k in range(1, 6)]
    np.testing.assert_allclose(found["timss"].summary().estimate, np.mean([fit.estimate for fit in each], axis=0))

    # In a balanced panel, the trend is the weighted mean of each person's own.
    waves = found["waves"].pivot(index=["pidp", "c_indinus_lw"], columns="wave", values="wellbeing").reset_index()
    trend = np.average((waves[2] - waves[0]) / 2, weights=waves.c_indinus_lw)
    assert found["panel"].summary().estimate["wave"] == pytest.approx(trend)


@pytest.mark.expects("Dropped", "PSUs share a hracode")
def test_the_recipes_for_real_files_agree_with_r(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recipe_files()
    refresh.fetch_data(PAGE, lambda: shared / "data")
    code, found = refresh.code(PAGE), {}
    assert all(path.name in code for path in (shared / "data" / "surveys").iterdir())
    exec(code, found)
    for name, expected in pd.read_csv(ROOT / "tests" / "fixtures" / "real_files.csv", index_col=0).iterrows():
        np.testing.assert_allclose(found[name].summary().iloc[0][["estimate", "se"]], expected, rtol=1e-8, err_msg=name)
    assert found["turkey"].summary().iloc[0][["estimate", "se"]].tolist() == pytest.approx([453.5, 2.26], abs=0.01)
