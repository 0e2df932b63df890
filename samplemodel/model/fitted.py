"""The record of a fitted sample model: its posteriors, and the tables that are read straight from them."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from samplemodel.bayes.draws import shape_name
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.bayes.inference_data import to_idata
from samplemodel.bayes.mixtures import Mixture
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.sampling import AtLeast
from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    InputError,
    Note,
    across_imputations,
    require_count,
    require_fraction,
    suggestion,
)
from samplemodel.core.machine import single_threaded_blas
from samplemodel.inference.draws import JointDraws
from samplemodel.inference.effects import Effects
from samplemodel.inference.model import EffectLaw, OutcomeTransform
from samplemodel.model.account import posterior_steps
from samplemodel.model.calibration.anchor import Anchor, design_based
from samplemodel.model.calibration.shift import Shift
from samplemodel.model.description import ModelDescription
from samplemodel.population.transforms import POWER, STRAIGHT_TAIL
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.survey.nonresponse import Nonresponse

_SHIFTED = Note(
    "Every draw of the population's parameters is moved by the design-based estimate of what the nonresponse changes, "
    "whose error only calibrated() includes. The checks, and all other parameters, describe the respondents.",
    code="posterior.shifted",
)


class Fitted(MultilevelResult):
    """What checks, calibration, sensitivity and saving work from. `Fit` adds the methods that call them.

    Attributes
    ----------
    model
        The `SampleModel` that was fitted.
    posteriors
        One for each plausible value or imputation. They describe the population that would respond.
    shift
        How the design's nonresponse moves the draws, or None.
    settings, fixed_accept, first_draws
        The sampler's settings; whether the user chose its `target_accept`; and, if they did not fix `draws`, the number
        with which the run began.
    """

    estimates: JointDraws
    first_draws: int | None = None

    def __init__(
        self,
        model: ModelDescription,
        posteriors: Sequence[Posterior],
        settings: Settings,
        fixed_accept: bool = False,
        given_anchor: Anchor | None = None,
    ) -> None:
        self.model, self.method, self.sample, self.seed = model, model.method, model.sample, settings.seed
        self.posteriors, self.settings, self.fixed_accept = list(posteriors), settings, fixed_accept
        self.title = "Bayesian model that ignores the design" if self.method == "ignorable" else "Bayesian sample model"
        sampler = (
            f"{settings.chains} chains of {settings.draws:,} draws, seed {self.seed}, "
            f"{sum(p.divergences for p in posteriors)} divergences, BFMI {min(p.bfmi for p in posteriors):.2f}"
        )
        self.facts = model.facts | {"Sampler": sampler}
        sampler_notes = across_imputations(self.sample.imputations, [[*p.problems, *p.remarks] for p in posteriors])
        self.notes = (*model.notes, *self._tail_notes(), *sampler_notes)
        self.steps = posterior_steps(model, settings, self.diagnostics())

        names = self._summary_names
        if transform := model.transform:
            self.outcome_transform = OutcomeTransform(transform.name, transform.forward, transform.inverse)
        if model.effects != "normal":
            names = [*names, shape_name(self.sample)]
            direction = np.linalg.inv(posteriors[0].draws.effect_basis)[0]
            self.effect_law = EffectLaw(direction, self._effect_components)
        self.estimates = JointDraws(tuple(names), np.column_stack([self._sampled(name) for name in names]))
        self.shift, self._given_anchor = None, given_anchor
        if self.sample.tilting:
            values, count = self.estimates.values.copy(), len(self.sample.parameters)
            with single_threaded_blas():
                self.shift = Shift.of(
                    posteriors[0].spec, self.sample_on_model_scale, self.given_anchor(), values[:, :count]
                )
            values[:, :count] = self.shift.draws
            self.estimates, self.notes = JointDraws(names, values), (*self.notes, _SHIFTED)

    def given_anchor(self) -> Anchor:
        """The design-based estimate with the weights as given."""
        if self._given_anchor is None:
            self._given_anchor = design_based(self.posteriors[0].spec, self.sample_on_model_scale.as_given)
        return self._given_anchor

    def assuming(self, nonresponse: Nonresponse | None) -> Self:
        """The fit that `SampleModel.fit` would give under this `nonresponse`, which needs no new sampling.

        Returns
        -------
        A fit that shares this one's draws.
        """
        with single_threaded_blas():
            anchor = self.given_anchor()
        fit = type(self)(self.model.assuming(nonresponse), self.posteriors, self.settings, self.fixed_accept, anchor)
        fit.first_draws = self.first_draws
        return fit

    @property
    def _summary_names(self) -> list[str]:
        further = (self.sample.spread, self.model.transform)
        return [*self.sample.parameters, *(name for part in further if part for name in part.parameters)]

    def _tail_notes(self) -> list[Note]:
        if POWER not in self._summary_names or (negative := np.mean(self._sampled(POWER) < 0)) < 0.05:
            return []
        text = (
            f"lambda is negative in {negative:.0%} of the draws, and the model then has no mean. So beyond the "
            "sample's largest outcome the transform goes on as a straight line, which may understate a mean, total or "
            "Gini coefficient. transform='rank' learns the tail from the data."
        )
        return [Note(text, code=STRAIGHT_TAIL)]

    def _effect_components(self, values: Any) -> Any:
        return Mixture.of(self.model.effects, values[shape_name(self.sample)]).components

    def level_effects(self) -> list[Effects]:
        by_level = zip(*(posterior.draws.level_effects for posterior in self.posteriors), strict=True)
        draws = [np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in by_level]
        if self.sample.tilting:
            # Effects are deviations from the mean of all clusters, which the missing ones move.
            weights = self.sample.clusters.weight, self.sample.tilting.cluster_weight
            everyone, responding = (np.average(draws[0], 1, weight, keepdims=True) for weight in weights)
            draws[0] = draws[0] - (everyone - responding)
        return [Effects.from_draws(each) for each in draws]

    def draws(self, parameter: str) -> Array:
        """The draws of a population or selection `parameter`, as one array over all chains and plausible values.

        Returns
        -------
        numpy.ndarray
            One value for each draw.
        """
        if parameter in self.estimates.names:
            return self.estimates.values[:, self.estimates.names.index(parameter)].copy()
        return self._sampled(parameter)

    def _sampled(self, parameter: str) -> Array:
        names = self.posteriors[0].draws.values
        if parameter not in names:
            raise InputError(f"There is no parameter {parameter!r}.{suggestion(parameter, names)}")
        return np.concatenate([posterior.draws.values[parameter] for posterior in self.posteriors])

    def table(self, names: Sequence[str], level: float) -> pd.DataFrame:
        """The rows of `summary` or `selection_summary` for these `names`, without repeating any warning."""
        require_fraction("level", level)
        values = np.array([self.draws(name) for name in names]).reshape(len(names), -1 if names else 2)
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=1)
        each = np.array([posterior.convergence.loc[list(names)] for posterior in self.posteriors])
        columns = {"estimate": values.mean(axis=1), "se": values.std(axis=1, ddof=1), "lower": lower, "upper": upper}
        columns |= {
            "r_hat": each[..., 0].max(axis=0),
            "ess_bulk": each[..., 1].min(axis=0),
            "ess_tail": each[..., 2].min(axis=0),
        }
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the population model, with equal-tailed intervals at this `level`.

        Returns
        -------
        For each parameter the mean `estimate`, its `se`, the interval from `lower` to `upper`, and the diagnostics
        `r_hat`, `ess_bulk` and `ess_tail`. With plausible values, those are the worst one's.
        """
        self.warn_if_unconverged()
        return self.table(self._summary_names, level)

    def selection_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The table of `summary` at this `level`, for the selection models and the shape of non-normal effects.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        self.warn_if_unconverged()
        return self.table([name for name in self.posteriors[0].names if name not in self._summary_names], level)

    def diagnostics(self) -> pd.DataFrame:
        """A row for the response or each plausible value, with the worst R-hat and ESS, the divergences and BFMI."""
        formula = self.sample.formula
        index = pd.Index(self.sample.imputations or [formula.restore(formula.response)], name="response")
        rows = [
            {
                "r_hat": p.convergence["r_hat"].max(),
                **p.convergence[["ess_bulk", "ess_tail"]].min(),
                "divergences": p.divergences,
                "bfmi": p.bfmi,
                "converged": not p.problems,
            }
            for p in self.posteriors
        ]
        return pd.DataFrame(rows, index)

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: the draws of `beta`, `variance`, `selection` and `cluster_effect`, the sampler's statistics, the
        observed outcomes, the log prior, and each cluster's log-likelihood if it can be had.
        """
        return self.to_idata()

    def to_idata(self, *, prior: bool = False, posterior_predictive: bool = False, seed: int | None = None) -> Any:
        """`idata` with more groups, for ArviZ's predictive plots.

        Parameters
        ----------
        prior
            Adds `prior`, with draws from the priors, and `prior_predictive`, with the outcomes that they imply.
        posterior_predictive
            Adds new outcomes for the sample's rows at each draw, from the law of sampled units.
        seed
            By default the fit's.

        Returns
        -------
        DataTree or InferenceData
            Whichever the installed ArviZ uses.
        """
        seed = self.seed if seed is None else seed
        require_count("seed", seed, 0)
        return to_idata(self.posteriors, self.moved_draws, prior, posterior_predictive, seed)

    @property
    def moved_draws(self) -> Array | None:
        """Those of the population's parameters, if nonresponse has moved them from the `posteriors`' own."""
        return self.shift.draws if self.shift else None

    def sampler_arguments(self) -> dict[str, Any]:
        """The arguments of `SampleModel.fit` that repeat this run."""
        arguments = asdict(self.settings) | ({"draws": AtLeast(self.first_draws)} if self.first_draws else {})
        return arguments | ({} if self.fixed_accept else {"target_accept": None})
