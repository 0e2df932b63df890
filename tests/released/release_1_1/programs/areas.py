"""A user's program for release 1.1.0: calibrate a transformed fit, and predict areas from a census."""

import numpy as np
import pandas as pd

import samplemodel as sm

data = pd.read_csv("survey.csv").assign(income=lambda d: np.exp(d.y / 3), people=lambda d: 1 + d.index % 3)
census = pd.concat([data, data[data.g < 3].assign(g=lambda d: d.g + 100)] * 8)[["g", "x", "z", "region", "people"]]
formula, design = "income ~ x + z + (1 | g)", sm.Design(cluster_weight="wc", unit_weight="wu")
sampler = {"draws": 2000, "chains": 2, "seed": 1, "progress": False}

sm.SampleModel(formula, data, design, transform="log").fit(**sampler).save("fit.nc")
fit = sm.load("fit.nc")
calibrated, gaps = fit.calibrated(), fit.predict(census, quantity="gap", threshold=1.2, benchmark=0.15)
print(calibrated.adjustments, calibrated.anchor, fit.check().trusted, gaps.diagnostics().table, gaps.description)
options = {"methods": ["sample-model"], "check": False, "transform": "log", **sampler}
analysis = sm.analyse(formula, data, design, frame=census, by="region", weights="people", threshold=1, **options)
print(analysis.methods(), analysis.command, analysis.area_diagnostics, analysis.save("out", table="markdown"))

answers = {
    "posterior": fit.summary(),
    "gaps": pd.DataFrame(gaps),
    "gini": fit.predict(census, quantity="gini").aggregate("region"),
    "own": pd.DataFrame(fit.predict(census, quantity=lambda y, w: np.average(y, weights=w), by="region")),
    "analysis": pd.DataFrame(analysis.predictions),
}
