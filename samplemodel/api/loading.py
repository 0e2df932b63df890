"""Reads a saved fit.

It goes in two steps. Reading takes the file apart and checks that it is whole, and only a failure there is the file's
fault. Rebuilding then makes the model again, through the same validation as any user's input.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.api.fit import Fit
from samplemodel.api.sample_model import SampleModel
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.bayes.inference_data import PARAMETER_GROUPS, from_datasets, stored_order, with_population
from samplemodel.bayes.priors import Prior
from samplemodel.bayes.selection.base import SelectionModel
from samplemodel.bayes.selection.registry import SELECTION_MODELS
from samplemodel.core import limits
from samplemodel.core.errors import InputError, SampleModelError, announce, listing, quietly
from samplemodel.core.machine import available_cores
from samplemodel.core.netcdf import require_whole
from samplemodel.core.output import PathLike, as_path
from samplemodel.model.file_format import FORMAT_VERSION, OWN_GROUP, decode_notes, decode_survey
from samplemodel.model.migrations import migrated
from samplemodel.population.transforms import RankTransform
from samplemodel.survey.neighbours import Neighbours
from samplemodel.survey.record import Survey

_GROUPS = (OWN_GROUP, "posterior", "sample_stats", "log_likelihood", "log_prior")
_ARGUMENTS = ("family", "effects", "transform", "shift", "sigma")
_HEADER = (*_ARGUMENTS, "formula", "priors", "selection", "automatic", "method", "settings", "parameters", "notes")
# How HDF5, xarray, JSON and pandas report bytes that are not what they should be.
_DAMAGE = (OSError, RuntimeError, ValueError, LookupError, AttributeError, TypeError)


@dataclass(frozen=True, eq=False)
class _Contents:
    """A file's parts, with its header brought up to the present format."""

    header: dict[str, Any]
    survey: Survey
    groups: dict[str, Any]


def load(path: PathLike, selection_models: Sequence[type[SelectionModel]] = ()) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or any before it.

    Parameters
    ----------
    path
        The netCDF file.
    selection_models
        The classes of any selection models of your own that the fit uses.

    Returns
    -------
    Fit
        The same posterior, which can be calibrated, checked, refitted and used to predict.
    """
    contents = _opened(path)
    with quietly():
        model = _rebuild_model(contents, {kind.__name__: kind for kind in (*SELECTION_MODELS, *selection_models)})
    fit = _rebuild_fit(contents, model, path)
    announce(fit.notes)
    return fit


def saved_fit_of(model: SampleModel, path: PathLike) -> Fit:
    """For a caller who still has the very model that was fitted, with all its data."""
    return _rebuild_fit(_opened(path), model, path)


def _opened(path: PathLike) -> _Contents:
    if not as_path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        return _read(path)
    except SampleModelError:
        raise
    except PermissionError:
        raise InputError(f"{str(path)!r} may not be read. Check its permissions, or close what has it open.") from None
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def _damaged(path: PathLike, cause: object) -> InputError:
    return InputError(f"{str(path)!r} is truncated, damaged or not a saved fit ({cause}). Copy or save it again.")


def _read(path: PathLike) -> _Contents:
    import h5py
    import xarray

    require_whole(as_path(path))
    with h5py.File(as_path(path), "r") as file:
        if "format_version" not in file.attrs or OWN_GROUP not in file:
            raise InputError(
                f"{str(path)!r} was not written by Fit.save. Open other netCDF files with ArviZ or xarray."
            )
        if (version := int(np.ravel(file.attrs["format_version"])[0])) > FORMAT_VERSION:
            raise InputError(
                f"{str(path)!r} has format version {version}, newer than this release's {FORMAT_VERSION}. "
                "Upgrade samplemodel."
            )
        names = [name for name in _GROUPS if name in file]
        size = sum(dataset.size for name in names for dataset in file[name].values())
        limits.require_within(
            size, 4 * limits.STORED_VALUES, "The number of values in the file", "It was not written by Fit.save."
        )
    groups = {name: xarray.load_dataset(as_path(path), group=name, engine="h5netcdf") for name in names}
    arrays = {str(name): values.to_numpy() for name, values in groups[OWN_GROUP].items()}
    header, arrays = migrated(version, json.loads(arrays["header"].tobytes()), arrays)
    if absent := [name for name in (*_HEADER, *_GROUPS[:3]) if name not in header and name not in groups]:
        raise _damaged(path, f"it lacks {listing(absent)}")
    return _Contents(header, decode_survey(header["survey"], arrays), groups)


def _rebuild_model(contents: _Contents, kinds: dict[str, type]) -> SampleModel:
    header, priors = contents.header, contents.header["priors"]
    for name, _ in filter(None, header["selection"]):
        if name not in kinds:
            raise InputError(
                f"The fit uses the selection model {name!r}. Pass its class: load(path, selection_models=[{name}])."
            )
    *clusters, unit = (stored and kinds[stored[0]](**stored[1]) for stored in header["selection"])
    if isinstance(priors, dict):
        priors = {name: Prior(kind, **arguments) for name, (kind, arguments) in priors.items()}
    arguments = {name: header[name] for name in _ARGUMENTS}
    if shape := header.get("learned_shape"):
        arguments["transform"] = RankTransform(*np.array(shape))
    if stored := header.get("neighbours"):
        arguments["neighbours"] = Neighbours(
            np.asarray(pd.Index(stored[0])), np.array(stored[1]), decode_notes(stored[2])
        )
    model = SampleModel(
        header["formula"],
        contents.survey,
        contents.survey.design,
        cluster_selection=dict(zip(header["levels"], clusters, strict=True)) if len(clusters) > 1 else clusters[0],
        unit_selection=unit,
        priors=priors,
        **arguments,
    )
    # A note from before version 3 has no code, and takes that of its equal.
    coded = {note: note for note in model.notes}
    model.method, model.notes = (
        header["method"],
        tuple(coded.get(n, n) for n in decode_notes(header["notes"]["model"], "posterior")),
    )
    model.stages = replace(model.stages, automatic=tuple(header["automatic"]))
    return model


def _mismatch(contents: _Contents, model: SampleModel) -> str:
    """How the draws fail to fit the rebuilt model; empty if they do fit."""
    names, posterior = contents.header["parameters"], contents.groups["posterior"]
    if names[: len(model.sample.parameters)] != model.sample.parameters:
        return "its draws do not match its formula"
    for tier in model.specs[0].tiers:
        effects = posterior.get(f"{tier.prefix}cluster_effect")
        if (
            effects is None
            or effects.shape[2:] != (len(tier.level), len(tier.level.terms))
            or (stored_order(posterior, tier) < 0).any()
        ):
            return "its draws do not match its data"
    if sum(posterior[name].shape[2] for name in PARAMETER_GROUPS if name in posterior) != len(names) or (
        model.sample.spread_position is not None and "sigma_effect" not in posterior
    ):
        return "some of its draws are missing"
    return ""


def _rebuild_fit(contents: _Contents, model: SampleModel, path: PathLike) -> Fit:
    if mismatch := _mismatch(contents, model):
        raise _damaged(path, mismatch)
    header, stored = contents.header, contents.groups[OWN_GROUP]
    posteriors = from_datasets(contents.groups, model.specs, header["parameters"])
    top = stored_order(contents.groups["posterior"], model.specs[0].tiers[-1])
    for turn, posterior in enumerate(posteriors):
        posterior.remarks = list(decode_notes(header["notes"]["sampler"][turn], "sampler"))
        if "respondents" in stored:
            posterior.draws = with_population(posterior.draws, stored["respondents"].to_numpy()[turn])
        posterior.stored_influence = stored["influence"].to_numpy()[turn, top] if "influence" in stored else None
    settings = Settings(**header["settings"], cores=available_cores(), progress=False)
    fit = Fit(model, posteriors, settings, header["fixed_accept"])
    fit.first_draws = header.get("first_draws")
    return fit
