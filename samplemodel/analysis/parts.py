"""Everything that one run of `analyse` produced, before it is put into words."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from samplemodel.analysis.methods import CALIBRATED
from samplemodel.api.fit import Fit
from samplemodel.areas.diagnostics import AreaDiagnostics
from samplemodel.areas.prediction import Prediction
from samplemodel.core.errors import Note
from samplemodel.model.calibration.result import Calibrated
from samplemodel.model.checking import Checks
from samplemodel.model.sensitivity import Sensitivity
from samplemodel.model.tipping import Tipping
from samplemodel.results.comparison import Comparison
from samplemodel.results.result import Result, describe
from samplemodel.survey.sample import Sample


@dataclass(eq=False, repr=False, kw_only=True)
class Parts:
    """The attributes of an `Analysis`, which describes them. The predictions read the survey's `columns`."""

    comparison: Comparison
    answer: Result
    sample: Sample
    seed: int
    command: str
    notes: list[Note] = field(default_factory=list)
    ignoring: Result | None = None
    fit: Fit | None = None
    posteriors: list[Fit] = field(default_factory=list)
    checks: Checks | None = None
    predictions: Prediction | None = None
    area_diagnostics: AreaDiagnostics | None = None
    sensitivity: Sensitivity | None = None
    tipping: Tipping | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    truth: Mapping[str, float] | None = None
    columns: list[str] = field(default_factory=list)
    failures: dict[str, Exception] = field(default_factory=dict)

    @property
    def answer_label(self) -> str:
        """The answer's label in the comparison."""
        return next(label for label, result in self.comparison.results.items() if result is self.answer)

    @property
    def overruled(self) -> str | None:
        """Why the calibrated result is not the answer, if it ran and is not."""
        calibrated = self.comparison.results.get(CALIBRATED)
        return calibrated.overrules if isinstance(calibrated, Calibrated) else None

    @property
    def reasons(self) -> list[str]:
        """The checks' reasons for distrust, less the one that bears only on a calibration which is not the answer."""
        return [each for each in self.checks.reasons if each != self.checks.overruled] if self.checks else []

    @property
    def flipped(self) -> str:
        """The conclusions of the answer that the sensitivity analysis overturns."""
        return self.sensitivity.flipped(self.answer_label == CALIBRATED) if self.sensitivity else ""

    def settings(self, label: str) -> dict[str, str]:
        """A method's facts, without those of the data, which all methods share."""
        shared = describe(self.sample)
        return {name: value for name, value in self.comparison.results[label].facts.items() if name not in shared}

    @property
    def percent(self) -> str:
        """The level of the intervals, as in "95%"."""
        return f"{100 * self.comparison.level:g}%"
