"""A fitted sample model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

from samplemodel.api.calibrated import CalibratedResult
from samplemodel.api.predicting import Predicting
from samplemodel.core.errors import announce
from samplemodel.core.output import PathLike
from samplemodel.model.calibration.result import calibrate
from samplemodel.model.checking import Checks, check
from samplemodel.model.fitted import Fitted
from samplemodel.model.saving import save
from samplemodel.model.sensitivity import Sensitivity, sensitivity


class Fit(Fitted, Predicting):
    """The posterior of a `SampleModel`. Estimates are posterior means, and intervals equal-tailed."""

    @property
    def _fitted(self) -> Fitted:
        return self

    @cached_property
    def _calibrated(self) -> CalibratedResult:
        return cast(CalibratedResult, calibrate(self, CalibratedResult))

    def calibrated(self) -> CalibratedResult:
        """The answer to report: the posterior, corrected so that its intervals allow for a wrong model.

        Returns
        -------
        CalibratedResult
            With `summary`, `draws`, `predict`, all inference after the fit, and `adjustments`: how far each parameter
            moved, and why.
        """
        announce(note for note in self._calibrated.notes if note not in self.notes)
        return self._calibrated

    def check(self, seed: int | None = None) -> Checks:
        """Test whether each stage is informative, and whether the model fits. `seed` is by default the fit's.

        Returns
        -------
        Checks
            A table with a verdict and advice for each check, and a plot.
        """
        return check(self, self.seed if seed is None else seed, lambda _: self._calibrated)

    def sensitivity(self, level: float = 0.95, progress: bool = True) -> Sensitivity:
        """Refit under other selection models, fixed selection strengths, and other priors for the cluster variance.

        Parameters
        ----------
        level
            Of the intervals.
        progress
            Whether to show a progress bar.

        Returns
        -------
        Sensitivity
            How far each variant moves each estimate.
        """
        return sensitivity(self, level, progress)

    def refit(self, data: Any = None, **changes: Any) -> "Fit":
        """Fit the same rows with the same sampler settings, changing some of `SampleModel`'s keyword arguments.

        Parameters
        ----------
        data
            The survey's table again, if a new selection model needs a column that the first lacked or that a saved fit
            did not keep. Only such columns are read from it.
        changes
            Such as `cluster_selection=FlexibleSize()`. A prior on a parameter that the new model lacks lapses, with a
            note. With three levels, a level that is not named keeps its selection model.

        Returns
        -------
        Fit
            The new posterior.
        """
        fit: Fit = self.model.changed(data, **changes).fit(**self.sampler_arguments())
        return fit

    def save(self, path: PathLike, columns: Sequence[str] = ()) -> None:
        """Write a netCDF file that `load` and ArviZ read. It holds the rows and columns that the model used.

        Parameters
        ----------
        path
            Of the file.
        columns
            Further columns of the survey to keep. Direct estimates need those that `predict` is given as `by` and
            `weights`.
        """
        save(self, path, [columns] if isinstance(columns, str) else columns)
