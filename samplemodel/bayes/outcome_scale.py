"""The scale on which the outcome is modelled: its own, or that of a transform."""

from dataclasses import replace
from typing import Any

import numpy as np

from samplemodel.bayes.learned_shape import learn_shape
from samplemodel.core.arrays import independent_columns
from samplemodel.core.errors import InputError, require_choice
from samplemodel.population.transforms import POWER, POWER_RANGE, TRANSFORMS, PowerTransform, Transform
from samplemodel.survey.sample import Sample


def read_transform(sample: Sample, name: str | Transform | None, shift: float) -> Transform | None:
    """One transform for all imputations, so that their parameters mean the same. A saved fit brings its own."""
    if isinstance(name, Transform):
        return name
    if name is not None:
        require_choice("transform", name, TRANSFORMS)
    if name in (None, "rank") and shift != 0:
        raise InputError("shift goes with a transform, 'log' or 'box-cox'. Pass one of those too, or drop it.")
    if name is None:
        return None
    if not sample.family.linear:
        raise InputError(
            f"A transform makes an outcome normal, so it needs family='gaussian', not {sample.family.name!r}."
        )
    if name == "rank":
        return learn_shape(sample)
    response = sample.formula.restore(sample.formula.response)
    return PowerTransform.of(name, shift, sample.responses, response, straight_tail=sample.spread is not None)


def transformed(sample: Sample, transform: Transform | None, values: Any) -> Sample:
    """The sample with its outcome on the model's scale, at the power in `values`."""
    if transform is None:
        return sample
    return replace(sample, y=transform.forward(sample.y, values), responses=transform.forward(sample.responses, values))


def start_power(sample: Sample, transform: Transform) -> float:
    """The power with the least residual sum of squares within clusters, which is Box and Cox's estimate there."""
    from scipy.optimize import minimize_scalar

    X = sample.clusters.centre(sample.X[:, ~sample.cluster_columns])
    basis = np.linalg.qr(X[:, independent_columns(X)])[0] if X.shape[1] else X

    def log_squares(power: float) -> float:
        centred = sample.clusters.centre(transform.forward(sample.y, {POWER: power}))
        return float(np.log(np.sum((centred - basis @ (basis.T @ centred)) ** 2)))

    bounds = (POWER_RANGE[0] + 0.1, POWER_RANGE[1] - 0.1)
    return float(minimize_scalar(log_squares, bounds=bounds, method="bounded", options={"xatol": 1e-4}).x)
