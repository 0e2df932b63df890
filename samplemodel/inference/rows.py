"""Fitted values and residuals, on the rows of the user's own table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.inference.effects import Effects, random_predictor
from samplemodel.inference.model import Model


def predictor(model: Model, point: Array, effects: Sequence[Effects] | None) -> Array:
    """The linear predictor, with the predicted cluster effects if they are given."""
    random = random_predictor(model.sample, [level.mean for level in effects]) if effects else 0.0
    return model.fixed_predictor(point) + random


def fitted_means(model: Model, point: Array, effects: Sequence[Effects] | None) -> Array:
    """Each row's mean outcome in its own cluster or, without effects, averaged over all clusters."""
    eta = predictor(model, point, effects)
    if effects:
        return model.mean(point, eta)
    mixture = model.effect_mixture(point, [level.Z for level in model.sample.levels])
    return np.sum([weight * model.mean(point, eta + mean, variance) for weight, mean, variance in mixture], axis=0)


def response_residuals(model: Model, point: Array, effects: Sequence[Effects]) -> Array:
    return model.sample.as_given.y / model.trials - fitted_means(model, point, effects)


def pearson_residuals(model: Model, point: Array, effects: Sequence[Effects]) -> Array:
    return model.pearson_residuals(point, predictor(model, point, effects))


def on_data_index(models: Sequence[Model], values: Sequence[Array], name: str) -> pd.Series:
    """Each imputation's values at its rows: averaged where imputations share a row, and missing where none has it."""
    index = models[0].sample.survey.index
    rows = np.concatenate([model.sample.rows for model in models])
    with np.errstate(invalid="ignore"):
        means = np.bincount(rows, np.concatenate(values), len(index)) / np.bincount(rows, minlength=len(index))
    return pd.Series(means, index, name=name)
