"""A fitted sample model."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, cast

from samplemodel.api.calibrated import CalibratedResult
from samplemodel.api.predicting import Predicting
from samplemodel.areas.robustness import predicted
from samplemodel.core.errors import InputError, announce, suggestion
from samplemodel.core.output import PathLike
from samplemodel.model.calibration.result import calibrate
from samplemodel.model.checking import Checks, check
from samplemodel.model.fitted import Fitted
from samplemodel.model.saving import save
from samplemodel.model.sensitivity import Sensitivity, sensitivity
from samplemodel.model.tipping import Tipping, read_rates, tipping
from samplemodel.population.question import Question
from samplemodel.survey.design import Design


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

        See Also
        --------
        Fit.sensitivity : Shows how far other selection models move the answer.
        Fit.tipping : Asks about nonresponse, which no check can see.
        """
        return check(self, self.seed if seed is None else seed, lambda _: self._calibrated)

    def sensitivity(
        self,
        level: float = 0.95,
        progress: bool = True,
        *,
        frame: Any = None,
        draws: int | None = None,
        **question: Any,
    ) -> Sensitivity:
        """Refit under other selection models, fixed selection strengths, and other priors for the cluster variance.

        Parameters
        ----------
        level
            Of the intervals.
        progress
            Whether to show a progress bar.
        frame, draws, question
            As in `predict`, whose other keyword arguments may follow. With a frame, the calibrated predictions are
            also made under each other selection model, and under none.

        Returns
        -------
        Sensitivity
            How far each variant moves the calibrated answer, the posterior and any predictions.
        """
        known = [field.name for field in fields(Question)]
        if unknown := [name for name in question if name not in known]:
            raise InputError(f"sensitivity has no argument {unknown[0]!r}.{suggestion(unknown[0], known)}")
        if frame is None and (question or draws is not None):
            raise InputError(f"{next(iter(question), 'draws')} describes predictions, so it needs frame= too.")
        predictions = None if frame is None else partial(predicted, frame, Question(**question), draws, level)
        return sensitivity(self, level, progress, predictions)

    def tipping(
        self,
        unit_rate: float | None = None,
        cluster_rate: float | None = None,
        value: float | Mapping[str, float] = 0,
        *,
        contrasts: Any = None,
        level: float = 0.95,
    ) -> Tipping:
        """Find how strongly nonresponse would have to depend on the outcome to change each calibrated conclusion.

        Parameters
        ----------
        unit_rate, cluster_rate
            The response rates, as in `Nonresponse`; by default the design's. While one stage's odds ratio is varied,
            the other's stays at the design's, or at 1.
        value
            A conclusion changes when an end of the interval crosses this. A mapping gives some parameters values of
            their own, and may name a variance.
        contrasts
            Expressions as in `contrast`, to follow beside the coefficients.
        level
            Of the intervals.

        Returns
        -------
        Tipping
            Its `table` has the odds ratios, and it has `curves`, `sentences` for a paper, and a `plot`.

        See Also
        --------
        Nonresponse : Assumes one odds ratio, in the design.
        """
        return tipping(
            self, read_rates(self.sample.design.nonresponse, unit_rate, cluster_rate), value, contrasts, level
        )

    def refit(self, data: Any = None, **changes: Any) -> "Fit":
        """Fit the same rows with the same sampler settings, changing some of `SampleModel`'s keyword arguments.

        Parameters
        ----------
        data
            The survey's table again, if a new selection model needs a column that the first lacked or that a saved fit
            did not keep. Only such columns are read from it.
        changes
            Such as `cluster_selection=FlexibleSize()`. A prior on a parameter that the new model lacks lapses, with a
            note. With three levels, a level that is not named keeps its selection model. `nonresponse=` replaces the
            design's, and alone it needs no new sampling.

        Returns
        -------
        Fit
            The new posterior.
        """
        model = self.model
        if "nonresponse" in changes:
            assumed = Design(nonresponse=changes.pop("nonresponse")).nonresponse
            if data is None and not changes:
                moved = self.assuming(assumed)
                announce(note for note in moved.notes if note not in self.notes)
                return moved
            model = model.assuming(assumed)
        fit: Fit = model.changed(data, **changes).fit(**self.sampler_arguments())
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
