"""Simulated files with the layout and column names of the surveys in docs/how-to/survey-files.md."""

import numpy as np
import pandas as pd
import pyreadstat
from helpers import survey


def write_recipe_files():
    """Into the working directory."""
    rng, d = np.random.default_rng(0), survey(clusters=160)
    scores = [500 + 50 * d.y + rng.normal(0, 20, len(d)) for _ in range(5)]

    # The last school is split between the halves of its own zone.
    timss = {"IDSCHOOL": d.top, "IDCLASS": d.g, "JKZONE": d.top // 2, "JKREP": (d.top % 2).where(d.top < 22, d.g % 2)}
    timss |= {"WGTFAC1": d.wt, "WGTADJ1": 1.1, "WGTFAC2": 2, "WGTADJ2": 1, "TOTWGT": 2.2 * d.wt * d.wu, "books": d.x}
    timss |= {f"BSMMAT0{k}": score for k, score in enumerate(scores, 1)}
    pyreadstat.write_sav(pd.DataFrame(timss)[d.top < 23], "timss.sav")

    waves = d.groupby("g").head(3).assign(wave=lambda rows: rows.groupby("g").cumcount())
    panel = {"pidp": waves.g, "psu": waves.g // 2, "strata": waves.g // 8, "wave": waves.wave, "wellbeing": waves.y}
    pd.DataFrame(panel).assign(c_indinus_lw=waves.wc / 20 * (waves.g % 9 > 0)).to_csv("panel.csv", index=False)
