"""Writes a fit to one netCDF file."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from samplemodel._version import __version__
from samplemodel.bayes.inference_data import to_groups
from samplemodel.core.errors import InputError
from samplemodel.core.netcdf import Group, write_netcdf
from samplemodel.core.output import PathLike, atomic
from samplemodel.model.file_format import FORMAT_VERSION, OWN_GROUP, encode_notes, encode_survey
from samplemodel.model.fitted import Fitted
from samplemodel.population.transforms import RankTransform
from samplemodel.survey.columns import match_column


def save(fit: Fitted, path: PathLike, columns: Sequence[str] = ()) -> None:
    further = [name for name in columns if match_column(name, fit.sample.columns) is None]
    survey, variables = encode_survey(fit.sample.survey.only([*fit.sample.columns, *further]))
    groups, header = to_groups(fit.posteriors, fit.moved_draws), _header(fit) | {"survey": survey}
    variables["header"] = (["byte"], np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8))
    influences = [posterior.influence for posterior in fit.posteriors]
    if all(influence is not None for influence in influences):
        variables["influence"] = (["response", "top_cluster", "parameter"], np.array(influences))
    if fit.shift is not None:
        unmoved = np.array([posterior.draws.stack(fit.sample.parameters) for posterior in fit.posteriors])
        variables["respondents"] = (["response", "respondents_draw", "population_parameter"], unmoved)
    groups[OWN_GROUP] = Group(variables)
    version = {"format": OWN_GROUP, "format_version": FORMAT_VERSION, "samplemodel_version": __version__}
    with atomic(path) as scratch:
        write_netcdf(scratch, groups, version)


def _header(fit: Fitted) -> dict[str, Any]:
    """Selection models are listed by level from the lowest, and then the units'."""
    model, sample, priors = fit.model, fit.sample, fit.model.given_priors
    arguments, sampler, shape = model.arguments(), fit.sampler_arguments(), model.transform
    if isinstance(priors, Mapping):
        arguments["priors"] = {name: [prior.distribution, prior.arguments] for name, prior in priors.items()}
    return {
        "formula": sample.formula.text,
        **{name: arguments[name] for name in ("family", "effects", "priors", "transform", "shift", "sigma")},
        "learned_shape": [shape.outcomes, shape.scores, shape.lower, shape.upper]
        if isinstance(shape, RankTransform)
        else None,
        "neighbours": model.neighbours
        and [model.neighbours.ids, model.neighbours.pairs, encode_notes(model.neighbours.notes)],
        "selection": [m and [type(m).__name__, m.arguments()] for m in (*model.stages.clusters, model.stages.unit)],
        "automatic": model.stages.automatic,
        "levels": [level.name for level in sample.levels],
        "method": fit.method,
        "settings": {name: sampler[name] for name in ("tune", "chains", "seed", "backend", "exact")}
        | {"target_accept": fit.settings.target_accept, "draws": fit.settings.draws},
        "first_draws": fit.first_draws,
        "fixed_accept": fit.fixed_accept,
        "parameters": list(fit.posteriors[0].draws.values),
        "notes": {
            "model": encode_notes(model.notes),
            "sampler": [encode_notes(posterior.remarks) for posterior in fit.posteriors],
        },
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series):
        return value.tolist()
    if isinstance(value, Mapping | range):
        return list(value) if isinstance(value, range) else dict(value)
    raise InputError(f"A selection model's argument {value!r} cannot be saved. Use numbers, text and lists.")
