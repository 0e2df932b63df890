"""What `small_areas` was asked, and what either of its models hands to the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from samplemodel.analysis.areas.choice import Indicators
from samplemodel.analysis.files import Writers
from samplemodel.areas.prediction import Prediction
from samplemodel.core.errors import Note
from samplemodel.core.steps import Step
from samplemodel.model.tipping import Tipping
from samplemodel.report.document import Section
from samplemodel.survey.boundaries import Boundaries, read_boundaries
from samplemodel.survey.design import Design
from samplemodel.survey.nonresponse import Nonresponse


@dataclass(frozen=True, eq=False)
class Order:
    """The arguments of `small_areas`. `arguments` has those that only one of the models may take."""

    formula: str
    data: Any
    design: Design
    frame: Any
    indicators: Indicators
    context: bool
    rates: Nonresponse | None
    boundaries: Any
    boundary_id: str | None
    level: float
    draws: int
    seed: int
    progress: bool
    arguments: Mapping[str, Any]

    def read_boundaries(self, labels: pd.Index) -> Boundaries | None:
        return None if self.boundaries is None else read_boundaries(self.boundaries, labels, self.boundary_id)


@dataclass(eq=False, kw_only=True)
class Job:
    """`fits` and `predictions` are by indicator. `model` describes the fit, and `files` are the model's own."""

    formula: str
    fits: dict[str, Any]
    predictions: dict[str, Prediction]
    national: pd.DataFrame
    frame: Any
    boundaries: Boundaries | None
    notes: list[Note]
    steps: list[Step]
    assumed: str
    model: Section
    files: Writers
    context: pd.DataFrame = field(default_factory=pd.DataFrame)
    tipping: Tipping | None = None


def indicator_labels(predictions: Mapping[str, Prediction]) -> pd.Index:
    """An ordinal outcome's categories each count as an indicator."""
    labels = ([f"share in {category}" for category in each.categories] or [name] for name, each in predictions.items())
    return pd.Index([label for some in labels for label in some], name="indicator")
