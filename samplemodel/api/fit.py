"""A fitted sample model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from samplemodel.areas.prediction import Prediction
from samplemodel.areas.target import read_target
from samplemodel.areas.unit_level import predict
from samplemodel.core.errors import announce
from samplemodel.core.output import PathLike
from samplemodel.model.calibration.result import CalibratedResult, calibrate
from samplemodel.model.checking import Checks, check
from samplemodel.model.fitted import Fitted
from samplemodel.model.saving import save
from samplemodel.model.sensitivity import Sensitivity, sensitivity
from samplemodel.population.question import Quantity, Question


class Fit(Fitted):
    """The posterior of a `SampleModel`. Estimates are posterior means, and intervals equal-tailed."""

    @cached_property
    def _calibrated(self) -> CalibratedResult:
        return calibrate(self)

    def calibrated(self) -> CalibratedResult:
        """The answer to report: the posterior, corrected so that its intervals allow for a wrong model.

        Returns
        -------
        CalibratedResult
            With `summary`, `draws`, all inference after the fit, and `adjustments`: how far each parameter moved, and
            why.
        """
        announce(note for note in self._calibrated.notes if note not in self.notes)
        return self._calibrated

    def predict(
        self,
        frame: Any,
        *,
        quantity: Quantity = None,
        threshold: float | str | None = None,
        probability: float | None = None,
        by: str | Sequence[str] | None = None,
        weights: str | None = None,
        benchmark: Any = None,
        benchmark_by: str | Sequence[str] | None = None,
        partial: bool = False,
        units: str | None = None,
        census: bool | None = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Predict every cluster or area of the population, sampled or not, on the response's own scale.

        Parameters
        ----------
        frame
            A row for each cluster, with its ids, its covariate means and, if known, its size; or a census, with a row
            for each unit.
        quantity
            "mean", "total", "share" (of units below `threshold`), "gap" (the poverty gap at `threshold`), "gini",
            "quantile" (at `probability`), "median", or a function of one area's `(y, weights)` that returns a number.
            The last four need a census. The default is the mean or, for an ordinal outcome, "categories": each one's
            share.
        threshold
            In the response's own units, or an ordinal outcome's category. Given alone, it asks for a share.
        probability
            Such as 0.5 for the median. Given alone, it asks for a quantile.
        by
            One or more columns of the frame, each of whose values gets a row. In a census they may cut across
            clusters. By default each lowest cluster gets a row.
        weights
            The census's column with the people in each row, such as the household's size. For a binomial outcome it
            holds each row's trials.
        benchmark
            A figure for the whole frame, or a mapping of groups to figures, to which every draw is made to aggregate.
        benchmark_by
            The column of those groups. By default it is the one that holds the mapping's keys.
        partial
            Whether the frame lists only the clusters wanted, and so may lack sampled ones.
        units
            The frame's column with each cluster's number of units, if that is not its size measure.
        census
            Whether rows are units. By default they are if the sampled clusters have as many rows as sampled units.
        level
            Of the intervals.
        draws
            How many posterior draws to use; by default as many as one response has.
        seed
            By default the fit's.
        progress
            Whether to show a progress bar once the work has taken two seconds.

        Returns
        -------
        Prediction
            A DataFrame of estimates, intervals and direct estimates, which can also `aggregate`, give `diagnostics`,
            `ranks` and joint `draws`, and `plot` itself.

        Examples
        --------
        >>> from samplemodel import Design, SampleModel
        >>> from samplemodel.simulate import poverty_files
        >>> survey, census = poverty_files()
        >>> formula = "income ~ schooling + people + (1 | district/village)"
        >>> design = Design(cluster_weight={"village": "village_weight"}, unit_weight="household_weight")
        >>> fit = SampleModel(formula, survey, design, transform="log").fit(seed=1, progress=False)
        >>> rates = fit.predict(census, threshold=6000, by="district", weights="people", draws=100)
        >>> len(rates), int(rates["sampled"].sum())
        (40, 34)
        """
        question = Question(
            quantity, threshold, probability, by, weights, benchmark, benchmark_by, partial, units, census
        )
        return predict(self, read_target(self.model.specs[0], frame, question), level, draws, seed, progress)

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
