"""`predict`, which a fit and its calibration share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from samplemodel.areas.prediction import Prediction
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import predict
from samplemodel.model.fitted import Fitted
from samplemodel.population.question import Quantity, Question, Threshold


class Predicting(ABC):
    @property
    @abstractmethod
    def _fitted(self) -> Fitted:
        """The posterior. Predictions are calibrated unless this is the result itself."""

    def predict(
        self,
        frame: Any,
        *,
        quantity: Quantity = None,
        threshold: Threshold = None,
        probability: float | None = None,
        by: str | Sequence[str] | None = None,
        weights: str | None = None,
        benchmark: Any = None,
        benchmark_by: str | Sequence[str] | None = None,
        partial: bool = False,
        units: str | None = None,
        census: bool | None = None,
        counts: str | None = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Predict every cluster or area of the population, sampled or not, on the response's own scale.

        `fit.calibrated().predict` gives the predictions to publish, which allow for a wrong model. `fit.predict` gives
        the model's own, and warns if the survey contradicts them.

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
            In the response's own units, or an ordinal outcome's category. It may also be the census's column with each
            row's line, or `Relative(0.6)` for that share of the median. Given alone, it asks for a share.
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
        counts
            The census's column with the number of separate units for which each row stands, as in a table of cells.
            Under `weights`, a row's people share one outcome.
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

        See Also
        --------
        small_areas : Chooses the model, and gives several calibrated indicators with a report.

        Examples
        --------
        >>> from samplemodel import Design, SampleModel
        >>> from samplemodel.simulate import poverty_files
        >>> survey, census = poverty_files()
        >>> formula = "income ~ schooling + people + (1 | district/village)"
        >>> design = Design(cluster_weight={"village": "village_weight"}, unit_weight="household_weight")
        >>> fit = SampleModel(formula, survey, design, transform="log").fit(seed=1, progress=False)
        >>> rates = fit.calibrated().predict(census, threshold=6000, by="district", weights="people", draws=100)
        >>> len(rates), int(rates["sampled"].sum())
        (40, 34)
        """
        question = Question(
            quantity, threshold, probability, by, weights, benchmark, benchmark_by, partial, units, census, counts
        )
        fit = self._fitted
        targets = read_targets(fit.model, frame, [question])
        return predict(fit, targets, not isinstance(self, Fitted), level, draws, seed, progress)[0]
