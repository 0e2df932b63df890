"""A sample model before it is fitted: its rows, selection models and priors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from samplemodel.bayes.outcome_scale import read_transform
from samplemodel.bayes.priors import InheritedPriors, Prior
from samplemodel.bayes.specification import Priors, Specification, require_depth
from samplemodel.core.errors import ApproximationWarning, InputError, Note, announce, listing, suggestion
from samplemodel.model.stages import (
    ClusterChoice,
    UnitChoice,
    ignores_design,
    level_for,
    selection_columns,
    settle_stages,
)
from samplemodel.results.result import describe
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.level import Level
from samplemodel.survey.neighbours import Neighbours, read_neighbours
from samplemodel.survey.nonresponse import Nonresponse
from samplemodel.survey.record import Survey
from samplemodel.survey.sample import Sample
from samplemodel.survey.series import PlausibleValues, plausible_series
from samplemodel.survey.spread import Spread, spread_columns
from samplemodel.survey.tilt import NONRESPONSE
from samplemodel.survey.weights import with_weight_in_place


class ModelDescription(ABC):
    """All of `SampleModel` but the sampling, so that a fit can refer to its model and ask for a changed one."""

    def __init__(
        self,
        formula: str,
        data: Any,
        design: Design | None = None,
        *,
        family: str = "gaussian",
        cluster_selection: ClusterChoice = "auto",
        unit_selection: UnitChoice = "auto",
        priors: Priors = None,
        effects: str = "normal",
        plausible_values: PlausibleValues = None,
        imputation: str | None = None,
        transform: str | None = None,
        shift: float = 0,
        sigma: str | None = None,
        neighbours: Any = None,
    ) -> None:
        extra = [*selection_columns(cluster_selection, unit_selection), *spread_columns(sigma)]
        sample = build_sample(formula, data, design, None, plausible_values, imputation, family=family, extra=extra)
        require_depth(sample)
        if sigma is not None and not sample.family.linear:
            raise InputError(f"sigma describes a normal outcome's residuals, and a {family} outcome has none. Drop it.")
        sample = replace(sample, spread=Spread.read(sigma, sample.table, sample.levels))
        if isinstance(cluster_selection, str):
            sample = with_weight_in_place(sample, "say so with cluster_selection=None")
        # The posterior describes the respondents, whatever is assumed of the others.
        self.sample, sample = sample, sample.as_given
        self.effects, self.transform = effects, read_transform(sample, transform, shift)
        self.method = "ignorable" if ignores_design(cluster_selection, unit_selection, sample) else "sample-model"
        self.stages = settle_stages(cluster_selection, unit_selection, sample)
        self.cluster_selection, self.unit_selection = self.stages.clusters[0], self.stages.unit
        upper = self.stages.clusters[1] if len(sample.levels) > 1 else None
        self.specs = [
            Specification(part, self.cluster_selection, self.unit_selection, priors, effects, upper, self.transform)
            for part in sample.each_response()
        ]
        self.given_priors = dict(self.specs[0].user_priors) if isinstance(priors, Mapping) else priors
        notes = [*self.sample.notes, *(note for spec in self.specs for note in spec.notes), *self._design_notes()]
        self.neighbours, of_map = _read_neighbours(neighbours, sample.levels[-1])
        notes += of_map
        self.notes = tuple(dict.fromkeys(notes))
        announce(self.notes)

    @abstractmethod
    def fit(self, *settings: Any, **named_settings: Any) -> Any: ...

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors in use, by the names that `priors=` accepts."""
        return dict(self.specs[0].priors)

    @cached_property
    def pymc_model(self) -> Any:
        """The PyMC model, of the first plausible value if there are several. `pymc.sample` runs it."""
        from samplemodel.bayes.graph import build_graph, start_values

        spec = self.specs[0]
        model = build_graph(spec, latent=True).model
        for name, value in start_values(spec).items():
            model.set_initval(model[name], value)
        return model

    @property
    def facts(self) -> dict[str, str]:
        """What is modelled, and how."""
        spec, facts = self.specs[0], describe(self.sample)
        facts |= {"Transform": str(self.transform)} if self.transform else {}
        facts |= {"Log residual SD": self.sample.spread.formula.text} if self.sample.spread else {}
        facts |= {"Neighbours, for predictions": repr(self.neighbours)} if self.neighbours else {}
        labels = ["Cluster", *(f"Area ({level.name})" for level in self.sample.levels[1:]), "Unit"]
        models = [*(tier.selection for tier in spec.tiers), spec.unit]
        for label, model, automatic in zip(labels, models, self.stages.automatic, strict=True):
            facts[f"{label} selection"] = f"{model or 'none'}{' (auto)' * automatic}"
        facts |= {} if self.effects == "normal" else {"Cluster effects": self.effects}
        return facts | ({"Priors": str(self.given_priors)} if self.given_priors else {})

    def __repr__(self) -> str:
        return "\n".join(["SampleModel", *(f"{name}: {value}" for name, value in self.facts.items())])

    @property
    def survey(self) -> pd.DataFrame:
        """The rows that are used, in the sample's order, with every column of the data that is still known."""
        return self.sample.survey.tables[0].iloc[self.sample.survey.held]

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give this model, with "auto" replaced by what it chose."""
        levels, models = self.sample.levels, self.stages.clusters
        by_level = {level.name: model for level, model in zip(levels, models, strict=True)}
        return {
            "family": self.sample.family.name,
            "cluster_selection": by_level if len(levels) > 1 else models[0],
            "unit_selection": self.unit_selection,
            "priors": self.given_priors,
            "effects": self.effects,
            "transform": self.transform and self.transform.name,
            "shift": self.transform.shift if self.transform else 0,
            "sigma": self.sample.spread and self.sample.spread.formula.text,
            "neighbours": self.neighbours,
        }

    def ignorable(self) -> Self:
        """The same model without assumed nonresponse, selection models, or the priors that were given for those."""
        return self.assuming(None).changed(cluster_selection=None, unit_selection=None)

    def assuming(self, nonresponse: Nonresponse | None) -> Self:
        """The same model under this `nonresponse`, in place of its design's.

        Returns
        -------
        A model that shares all else with this one.
        """
        model = copy.copy(self)
        model.sample = self.sample.assuming(nonresponse)
        assumed = [note for note in model.sample.notes if note.code.startswith(NONRESPONSE)]
        model.notes = (*(note for note in self.notes if not note.code.startswith(NONRESPONSE)), *assumed)
        return model

    def changed(self, data: Any = None, **changes: Any) -> Self:
        """The same rows under other keyword arguments, as `Fit.refit` describes."""
        sample, arguments = self.sample, self._changed_arguments(changes)
        survey = sample.survey if data is None else sample.survey.with_columns_of(data, sample.columns)
        response = sample.formula.restore(sample.formula.response)
        series = plausible_series(arguments.pop("plausible_values", survey.plausible_values or None), response)
        needed = selection_columns(arguments["cluster_selection"], arguments["unit_selection"])
        needed += spread_columns(arguments["sigma"])
        wanted = [*needed, *(name for names in series.values() for name in names)]
        if absent := [name for name in wanted if not survey.has(name) and name not in series]:
            raise InputError(
                f"The fit does not have the column {listing(map(repr, absent))}."
                f"{suggestion(absent[0], survey.tables[0].columns)} Pass the survey's table with that column, and its "
                "rows as they were: refit(data=table, ...)."
            )
        rows: Sample | Survey = replace(sample, survey=survey) if set(needed) <= set(sample.table) else survey
        if series != survey.plausible_values:
            # Other plausible values may be missing in other rows.
            rows = survey.whole.with_plausible_values(series or None, response)
        return type(self)(sample.formula.text, rows, survey.design, **arguments)

    def _changed_arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """A level that `cluster_selection` does not name keeps its model, and priors lapse with their parameters."""
        arguments = self.arguments()
        if unknown := [name for name in changes if name not in (*arguments, "plausible_values")]:
            raise InputError(
                f"refit cannot change {unknown[0]!r}.{suggestion(unknown[0], arguments)} It takes "
                f"{listing([*arguments, 'nonresponse'], 12)}; for anything else, make a new SampleModel."
            )
        if isinstance(self.given_priors, Mapping):
            arguments["priors"] = InheritedPriors(self.given_priors)
        if "transform" in changes and changes["transform"] in (None, "rank"):
            arguments["shift"] = 0
        old, new = arguments["cluster_selection"], changes.get("cluster_selection")
        if isinstance(old, Mapping) and not (new is None or isinstance(new, str)):
            named = new if isinstance(new, Mapping) else {level_for(new, self.sample): new}
            changes = changes | {"cluster_selection": {**old, **named}}
        return arguments | changes

    def _design_notes(self) -> list[Note]:
        """What the design says and the posterior does not use."""
        psus = (
            "The posterior takes clusters as independent and ignores the design's PSUs, so its intervals may be too "
            "short. calibrated() allows for them."
        )
        fpc = "The posterior is of a model for the population, and so has no finite-population correction."
        replicates = "The posterior does not use the replicates, so its intervals may be too short. calibrated() does."
        design = self.sample.design
        return [
            *[Note(psus, ApproximationWarning, "posterior.ignores-psus")] * self.sample.unmodelled_psus,
            *[Note(fpc, code="posterior.ignores-fpc")] * bool(design.fpc),
            *[Note(replicates, ApproximationWarning, "posterior.ignores-replicates")] * bool(design.replication),
        ]


def _read_neighbours(given: Any, level: Level) -> tuple[Neighbours | None, list[Note]]:
    labels = pd.Index(level.labels, name=level.name)
    if (neighbours := read_neighbours(given, labels)) is None:
        return None, []
    if level.terms[0] != "Intercept":
        raise InputError(f"neighbours need a random intercept for {level.name}. Add it to the formula, or drop them.")
    text = (
        f"The neighbours of {level.name} inform only the predictions. The coefficients, cluster_effects() and check() "
        "are those of the model with independent effects. The errors of calibrated() come from the design, and hold "
        "for this population however alike its neighbours are."
    )
    return neighbours, [*neighbours.among(labels, whole=False)[2], Note(text, code="neighbours.predictions-only")]
