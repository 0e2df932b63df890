"""What every multilevel result offers after the fit, whichever method made it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import ConvergenceWarning, ConvexHullError, InputError, Note, announce, require_choice
from samplemodel.inference import components, margins, rows
from samplemodel.inference.effects import Effects, empirical_bayes, pool_effects
from samplemodel.inference.estimates import Estimates
from samplemodel.inference.hypotheses import Hypothesis, Restrictions, TestResult, read_restrictions
from samplemodel.inference.model import EffectLaw, Model, OutcomeTransform
from samplemodel.population.transforms import STRAIGHT_TAIL
from samplemodel.results.means import MarginalMeans, describe_means
from samplemodel.results.noted import NotedTable, with_notes
from samplemodel.results.result import Result
from samplemodel.survey.sample import Sample


class MultilevelResult(Result):
    """A fitted multilevel model.

    A subclass sets `sample` and `estimates`, as attributes or cached properties, and all else follows from them. It
    may also set the other attributes below, and override `level_effects` and `likelihood_ratio_test`.

    Attributes
    ----------
    sample
        The rows that were fitted.
    estimates
        Every population parameter, and any that `outcome_transform` or `effect_law` reads, pooled over imputations.
    outcome_transform
        The transformation of the outcome, if the model is for one.
    effect_law
        The law of the cluster effects, if it is not normal.
    """

    sample: Sample
    estimates: Estimates
    outcome_transform: OutcomeTransform | None = None
    effect_law: EffectLaw | None = None

    @property
    def sample_on_model_scale(self) -> Sample:
        """With the outcome transformed as the estimates say."""
        sample, values = self.sample, dict(zip(self.estimates.names, self.estimates.estimate, strict=True))
        if self.outcome_transform is None:
            return sample
        responses = self.outcome_transform.forward(sample.responses, values)
        return replace(sample, y=responses[:, 0], responses=responses)

    def level_effects(self) -> Sequence[Effects] | None:
        """The method's own predictions of each level's effects. Without them, empirical Bayes ones are computed."""
        return None

    def likelihood_ratio_test(self, values: Mapping[str, float]) -> TestResult | None:
        """The method's own test that parameters have these values. Without one, tests are Wald's."""
        return None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each parameter its `estimate`, `se`, and the interval from `lower` to `upper` at this `level`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        return self.estimates.table(level)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix."""
        return pd.DataFrame(self.estimates.covariance.copy(), list(self.estimates.names), list(self.estimates.names))

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients and any cuts, each with a test against zero.

        Returns
        -------
        The `estimate`, `se`, and the interval from `lower` to `upper` at this `level`; then `statistic`, its degrees
        of freedom `df`, and the two-sided `p_value`. The statistic is the estimate over its standard error, and for
        `el` the signed root of the likelihood ratio. With draws `df` is infinite, and `p_value` is twice the share
        of them beyond zero.
        """
        names = self._model.location_names
        table = self.estimates.table_with_tests(level).loc[names]
        table[["lower", "upper"]] = self.summary(level).loc[names, ["lower", "upper"]]
        for name in names:
            try:
                ratio = self.likelihood_ratio_test({name: 0.0})
            except ConvexHullError:
                # No weights on the sample make this coefficient zero, so that value's likelihood is zero.
                ratio = TestResult(np.inf, 1, 0.0)
            if ratio is not None:
                root = np.copysign(ratio.statistic**0.5, table.loc[name, "estimate"])
                table.loc[name, ["statistic", "df", "p_value"]] = root, np.inf, ratio.p_value
        return NotedTable.of(table, self._scale_notes())

    def test(self, hypothesis: Hypothesis, values: Sequence[float] | float | None = None) -> TestResult:
        """Test several restrictions at once.

        Parameters
        ----------
        hypothesis
            A parameter, a factor's name or an equation such as `"a = 2 * b"`; a list of these; a mapping such as
            `{"female": 0, "college": 15}`; or a matrix with a column for each parameter, or for each coefficient.
        values
            What the rows of a matrix equal. By default zero.

        Returns
        -------
        The statistic on the chi-squared scale, the number of restrictions, and the p-value. `el` uses its profile
        likelihood ratio where each restriction fixes one parameter. All else is Wald's statistic, which for draws
        takes their mean and covariance; a single restriction then has the p-value of `coefficients`.
        """
        self.warn_if_unconverged()
        restrictions = self._read(hypothesis).equal_to(values)
        fixed = restrictions.as_parameter_values(self.estimates.names)
        return (fixed and self.likelihood_ratio_test(fixed)) or self._gaps(restrictions).test_all_zero()

    def contrast(self, expression: Hypothesis, level: float = 0.95, ratio: bool = False) -> pd.DataFrame:
        """Estimate linear combinations of the parameters.

        Parameters
        ----------
        expression
            Such as `"college - high_school"` or `"(a + b) / 2 - c"`, a list of them, or a matrix as in `test`.
        level
            Of the intervals.
        ratio
            Whether to give the exponential, which is an odds ratio or a rate ratio.

        Returns
        -------
        A row for each expression, with the columns of `coefficients`. For `el` too, intervals and tests are Wald's.

        Examples
        --------
        >>> import numpy as np, pandas as pd, samplemodel
        >>> rng, school = np.random.default_rng(1), np.arange(600) // 10
        >>> data = pd.DataFrame({"school": school, "a": rng.normal(size=600), "b": rng.normal(size=600)})
        >>> data["y"] = 3 * data.a + data.b + rng.normal(size=60)[school] + rng.normal(size=600)
        >>> samplemodel.pw("y ~ a + b + (1 | school)", data).contrast("a - b")["estimate"].round().to_dict()
        {'a - b': 2.0}
        """
        self.warn_if_unconverged()
        if isinstance(expression, Mapping):
            raise InputError("contrast takes an expression such as 'a - b', a list of them, or a matrix.")
        if ratio:
            self._require_ratios("Leave out ratio=True.")
        table = self._gaps(self._read(expression)).table_with_tests(level)
        return NotedTable.of(_exponential(table) if ratio else table, self._scale_notes())

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """`odds_ratios` or `rate_ratios` at this `level`, whichever the family has.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient.
        """
        self._require_ratios("Use the coefficients as they are.")
        return NotedTable.of(_exponential(self.coefficients(level).loc[list(self.sample.terms)]), ())

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The exponentials of a logit model's coefficients, with the columns of `coefficients` at this `level`.

        They compare units of one cluster. For an ordinal outcome they are the odds of a higher category. From a
        posterior, each is the exponential of the coefficient's mean.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient.
        """
        return self._ratios("odds ratio", level)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The exponentials of a Poisson model's coefficients, with the columns of `coefficients` at this `level`.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient.
        """
        return self._ratios("rate ratio", level)

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """The correlation of two units in one cluster, with an interval at this `level`: a row for each level.

        It is on the latent scale under a logit link, and the log scale for a Poisson outcome. With random slopes it
        uses the variance averaged over units. A design-based interval comes from the logit scale.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`.
        """
        self.warn_if_unconverged()
        table = components.intraclass_correlations(self._models, self.estimates).table(level)
        return with_notes(table, self._scale_notes())

    def r2(self, level: float = 0.95) -> pd.DataFrame:
        """The share of the population's variance that the model explains, on the scale of `icc`.

        Returns
        -------
        The rows `marginal`, for the fixed terms, and `conditional`, for those and the cluster effects, with
        intervals at this `level`. These take the covariates' spread as known.
        """
        self.warn_if_unconverged()
        return with_notes(components.explained_variance(self._models, self.estimates).table(level), self._scale_notes())

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Population-averaged coefficients, with intervals at this `level`, on the scale of the linear predictor.

        Under a logit link they follow the approximation (3) of Rabe-Hesketh and Skrondal (2006). For effects on the
        outcome's own scale, use `marginal_means(term).differences()`.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient.
        """
        self.warn_if_unconverged()
        table = components.marginal_coefficients(self._models, self.estimates).table(level)
        return with_notes(table, self._scale_notes())

    def marginal_means(
        self,
        term: str | Sequence[str] | None = None,
        at: Any = None,
        level: float = 0.95,
        shares: bool = False,
        covariates: str = "fixed",
    ) -> MarginalMeans:
        """The population's mean outcome if every unit had each value of a covariate, on the outcome's own scale.

        Other covariates keep their values and are averaged with the overall weights. Cluster effects are integrated
        out over the model's population of clusters, in which a large one counts as much as a small one.

        Parameters
        ----------
        term
            A covariate, or a list of them to cross. Without one, the population's mean as it is.
        at
            The values of the one term, or a mapping of covariates to values. By default every category, every value
            of a number that has at most ten, and otherwise its 10th, 25th, 50th, 75th and 90th percentiles.
        level
            Of the intervals.
        shares
            For an ordinal outcome, whether to give each category's share in place of the mean score.
        covariates
            "fixed" takes the other covariates' distribution as known, as emmeans does. "sampled" adds its
            design-based variance, which an interval for the population's own mean needs.

        Returns
        -------
        A DataFrame of `estimate`, `se`, `lower` and `upper`, which also has `plot()` and `differences()`.

        Examples
        --------
        >>> import numpy as np, pandas as pd, samplemodel
        >>> rng, school = np.random.default_rng(1), np.arange(600) // 10
        >>> data = pd.DataFrame({"school": school, "track": rng.choice(["arts", "science"], 600)})
        >>> data["y"] = 50 + 4 * (data.track == "science") + rng.normal(size=60)[school] + rng.normal(size=600)
        >>> samplemodel.pw("y ~ track + (1 | school)", data).marginal_means("track")["estimate"].round().to_dict()
        {'arts': 50.0, 'science': 54.0}
        """
        self.warn_if_unconverged()
        require_choice("covariates", covariates, ("fixed", "sampled"))
        if shares and not self.sample.family.categories:
            raise InputError("Only an ordinal outcome has categories. Leave out shares=True.")
        found = margins.marginal_means(self._models, self.estimates, term, at, shares, covariates == "sampled")
        label, notes = describe_means(self._model, shares)
        return MarginalMeans.from_margins(
            found, level, label, notes + [n for n in self.notes if n.code == STRAIGHT_TAIL]
        )

    def cluster_effects(self, group: str | None = None) -> pd.DataFrame:
        """The predicted effects of the sampled clusters.

        A posterior gives their means and standard deviations. Other results give empirical Bayes effects, whose
        standard errors take the parameters as known.

        Parameters
        ----------
        group
            The name of the level, by default the lowest.

        Returns
        -------
        A row for each cluster and random `term`, with its `estimate` and `se`.
        """
        self.warn_if_unconverged()
        names = [level.name for level in self.sample.levels]
        require_choice("group", group or names[0], names)
        position = names.index(group or names[0])
        level, effects = self.sample.levels[position], self._predicted_effects[position]
        columns = {
            "term": np.tile(level.terms, len(level)),
            "estimate": effects.mean.flatten(),
            "se": np.sqrt(effects.variance).ravel(),
        }
        index = pd.Index(np.repeat(level.labels, len(level.terms)), name=level.name)
        return with_notes(pd.DataFrame(columns, index), self._scale_notes())

    def fitted(self, scale: str = "response", clusters: bool = True) -> pd.Series:
        """Each row's fitted value, at the estimates and averaged over imputations.

        Parameters
        ----------
        scale
            "response" for the mean on the outcome's own scale, or "link" for the linear predictor. The mean of a
            binomial row is its probability of success, and that of an ordinal one its expected score.
        clusters
            Whether to use the predicted effects of the row's clusters. If not, they are averaged out.

        Returns
        -------
        A Series on the data's own index, missing where a row was dropped.
        """
        self.warn_if_unconverged()
        require_choice("scale", scale, ("response", "link"))
        compute = rows.predictor if scale == "link" else rows.fitted_means
        effects = self._predicted_effects if clusters else None
        values = [compute(model, self.estimates.estimate, effects) for model in self._models]
        return rows.on_data_index(self._models, values, "fitted")

    def residuals(self, kind: str = "response") -> pd.Series:
        """Each row's residual from its own cluster's fitted value, averaged over imputations.

        Parameters
        ----------
        kind
            "response" for the outcome less `fitted()`, or "pearson" for that gap over the outcome's standard
            deviation. Pearson residuals of a transformed outcome are on the transformed scale.

        Returns
        -------
        A Series on the data's own index, missing where a row was dropped.
        """
        self.warn_if_unconverged()
        require_choice("kind", kind, ("response", "pearson"))
        compute = rows.pearson_residuals if kind == "pearson" else rows.response_residuals
        values = [compute(model, self.estimates.estimate, self._predicted_effects) for model in self._models]
        return rows.on_data_index(self._models, values, "residual")

    @cached_property
    def _models(self) -> list[Model]:
        """One for each imputation."""
        names = self.estimates.names
        return [Model(part, names, self.outcome_transform, self.effect_law) for part in self._each_imputation()]

    def _each_imputation(self) -> Sequence[Sample]:
        return self.sample.each_response()

    @property
    def _model(self) -> Model:
        return self._models[0]

    @cached_property
    def _predicted_effects(self) -> Sequence[Effects]:
        point = self.estimates.estimate
        return self.level_effects() or pool_effects([empirical_bayes(model, point) for model in self._models])

    def _read(self, hypothesis: Hypothesis) -> Restrictions:
        return read_restrictions(hypothesis, self.estimates.names, self._model.term_parameters, self.sample.terms)

    def _gaps(self, restrictions: Restrictions) -> Estimates:
        return self.estimates.linear(restrictions.matrix, restrictions.labels, -restrictions.values)

    def _ratios(self, name: str, level: float) -> pd.DataFrame:
        family = self.sample.family
        if family.ratio_name not in (name, None):
            raise InputError(f"The {family.name} family has {family.ratio_name}s, not {name}s. Use ratios().")
        return self.ratios(level)

    def _require_ratios(self, remedy: str) -> None:
        if self.sample.family.ratio_name is None:
            raise InputError(f"The {self.sample.family.name} family has no odds or rate ratios. {remedy}")

    def _scale_notes(self) -> list[Note]:
        if self.outcome_transform is None:
            return []
        text = f"These are on the {self.outcome_transform.name} scale, on which the model was fitted."
        return [Note(text, code="table.transformed-scale")]

    def warn_if_unconverged(self) -> None:
        """Repeat any warning that the fit did not converge, which a bare table cannot carry."""
        announce(note for note in self.notes if note.category is ConvergenceWarning)


def _exponential(table: pd.DataFrame) -> pd.DataFrame:
    """Estimates and intervals as ratios, with errors by the delta method. A test against 0 is now one against 1."""
    with np.errstate(over="ignore"):
        ratios = table.assign(**{column: np.exp(table[column]) for column in ("estimate", "lower", "upper")})
    return ratios.assign(se=ratios["estimate"] * table["se"])
