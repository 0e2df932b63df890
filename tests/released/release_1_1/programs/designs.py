"""A user's program for release 1.1.0: subgroups, replicates, imputations, direct estimates and the command."""

import shlex

import numpy as np
import pandas as pd

import samplemodel as sm
from samplemodel.cli import main

data = pd.read_csv("survey.csv").assign(keep=lambda d: 1 * (d.g % 5 > 0), zone=lambda d: d.g // 2, schools=80)
data["grade"] = pd.cut(data.y, [-np.inf, -1, 0.5, np.inf], labels=["low", "middle", "high"])
data = data.assign(**{f"r{k + 1}": data.w * (data.g != k) * 20 / 19 for k in range(20)})
formula, final = "y ~ x + z + (1 | g)", sm.Design(overall_weight="w", psu="g")
both = sm.Design(cluster_weight="wc", unit_weight="wu")
subgroup = sm.Design(**both.given(), strata="region", subset="keep", fpc="schools", lonely_psu="adjust")
jackknife, zones = sm.ReplicateWeights("r1..20", "jackknife"), sm.JackknifeZones("zone", "region")
copies = [data.assign(x=data.x + shift * (data.b == 1), copy=k + 1) for k, shift in enumerate((0, 0.2))]

ordinal = sm.pml("grade ~ x + (1 | g)", data, both, family="ordinal")
print(sm.model_table(sm.pw(formula, data, both), sm.cml(formula, data, both)).to_markdown(), ordinal.icc())
print([sm.Note(note.text, note.category) for note in ordinal.notes], final.columns(), jackknife.describe())
data.to_csv("wide.csv", index=False)
command = """fit wide.csv "y ~ x + z + (1 | g)" --overall-weight w --replicate-weights r1..20 --replicate-method
jackknife --methods pw,el --tables direct,icc --by kind --threshold 0.5 --contrast "x - z" --quiet --out out"""
main(shlex.split(command))

answers = {
    "subgroup": sm.pw(formula, data, subgroup).summary(),
    "jackknife": sm.cml(formula, data, both, replication=jackknife).summary(),
    "zones": sm.pw(formula, data, both, replication=zones).summary(),
    "bootstrap": sm.el(formula, data, both, replication=sm.Bootstrap(20, seed=3)).summary(),
    "stacked": sm.pw(formula, pd.concat(copies), both, imputation="copy").summary(),
    "ordinal": ordinal.odds_ratios(),
    "means": ordinal.marginal_means("x", [-1, 1], shares=True),
    "direct": sm.direct("y", data, final, "kind", 0.5).summary(),
    "direct, replicated": sm.direct("y", data, final, ["kind", "region"], replication=jackknife).summary(),
    "direct, plausible": sm.direct("score", data, final, plausible_values=["y", "y2"]).summary(),
    "total": sm.el_total("y", data, final, replication=jackknife).summary(),
    "one row a cluster": sm.el_mean("z", data.groupby("g").first(), sm.Design(cluster_weight="wc")).summary(),
    "splits": sm.compare_splits(formula, data, final, splits=[0, 0.5]).table.set_index(["method", "parameter"]),
    "command": pd.read_csv("out/estimates.csv").set_index(["method", "parameter"]),
    "command, direct": pd.read_csv("out/direct.csv").set_index("kind"),
}
