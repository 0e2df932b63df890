"""The sample model as users meet it."""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from samplemodel.api.fit import Fit
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.bayes.inference_data import prior_idata
from samplemodel.bayes.sampling import AtLeast, has_room, require_room, sample_posterior
from samplemodel.core.errors import Note, announce, require_count, require_fraction
from samplemodel.core.machine import available_cores
from samplemodel.model.description import ModelDescription

_TARGET_ACCEPT, _USUAL_DRAWS = 0.85, AtLeast(1000)
_MOST_DOUBLINGS = 3


class SampleModel(ModelDescription):
    """The Bayesian sample model of Pfeffermann, Moura and Silva (2006), for two or three levels.

    Parameters
    ----------
    formula
        In lme4's syntax, with one grouping column, or two as in `(1 | area/village)`.
    data
        A pandas or Polars DataFrame, which is not modified.
    design
        The columns that describe how the sample was drawn.
    family
        "gaussian", "bernoulli", "binomial", "poisson" or "ordinal".
    cluster_selection
        `LognormalSize`, `HeavyTailedSize`, `FlexibleSize`, your own, or None to ignore how clusters were drawn. "auto"
        takes `LognormalSize()` if cluster weights vary, or `FlexibleSize()` if they take only a few values in each
        stratum or jump to certainty. With three levels, a mapping from grouping column to any of these; one model
        alone goes to the level that its size column describes, or else to the lowest that has weights.
    unit_selection
        `StratifiedPropensity`, `LognormalPropensity`, your own, or None. "auto" takes `LognormalPropensity()` if unit
        weights vary within clusters.
    priors
        None for weak priors scaled to the data, "paper" for the paper's (17), or a mapping from names to a `Prior`.
        The names are those in `model.priors`, and those that `summary()` and `selection_summary()` print.
    effects
        The law of the lowest clusters' first effect: "normal", "skewed" or "heavy-tailed".
    plausible_values
        Columns to fit in turn, pooling the draws. The formula's response is then only a label. Or a mapping from
        any of the formula's variables to its columns.
    imputation
        The column that numbers the imputations of a stacked table. `data` may also be a list of imputed tables.
    transform
        "log" or "box-cox", to model a skewed outcome on that scale and predict it on its own. Box and Cox's power is
        estimated as `lambda`, and their scale is set so that coefficients are in the outcome's units at its geometric
        mean. "rank" learns the transform from the data, whatever their shape, and coefficients are then in standard
        deviations of the transformed outcome.
    shift
        Is added to the outcome before the log or Box and Cox's transform, which need it to be positive.
    sigma
        A formula for the log of the residual standard deviation, such as "~ x + (1 | area)". `var(residual)` is then
        the mean of the units' variances.
    neighbours
        Of the top-level clusters, as in `fay_herriot`. Predictions then borrow from them; the coefficients do not.

    See Also
    --------
    Fit.calibrated : The answer to report, once the model is fitted.
    analyse : Fits, calibrates and checks it, and writes a report.

    References
    ----------
    Pfeffermann, D., Moura, F. A. S. and Silva, P. L. N. (2006). Multi-level modelling under informative sampling.
    *Biometrika*, 93, 943–959.

    Examples
    --------
    >>> import numpy as np
    >>> from samplemodel import Design, SampleModel, simulate
    >>> rng = np.random.default_rng(1)
    >>> data = simulate.school_sample(simulate.school_population(rng), rng)
    >>> model = SampleModel("score ~ sex + (1 | school)", data, Design(cluster_prob="cluster_prob"))
    >>> model.facts["Cluster selection"]
    'LognormalSize() (auto)'
    >>> list(model.fit(seed=1, progress=False).summary().index)
    ['Intercept', 'sex', 'var(school)', 'var(residual)']
    """

    def prior_predictive(self, draws: int = 500, seed: int | None = None) -> Any:
        """Draw parameters from the priors, and the outcomes that they imply for the sample's rows, without fitting.

        Parameters
        ----------
        draws
            How many.
        seed
            By default a new one.

        Returns
        -------
        DataTree or InferenceData
            For ArviZ, with the groups `prior`, `prior_predictive` and `observed_data`.
        """
        seed = secrets.randbelow(2**31) if seed is None else seed
        require_count("draws", draws)
        require_count("seed", seed, 0)
        return prior_idata(self.specs[0], int(draws), int(seed))

    def fit(
        self,
        draws: int = _USUAL_DRAWS,
        tune: int = 300,
        chains: int = 4,
        cores: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        target_accept: float | None = None,
        backend: str = "auto",
        exact: bool = False,
    ) -> Fit:
        """Sample the posterior with NUTS.

        Parameters
        ----------
        draws, tune
            Kept and warm-up draws in each chain. Unless you give `draws`, a run whose R-hat or effective sample size
            falls short is repeated with twice as many, up to 8,000.
        chains
            How many chains to run. Two or more are needed to check convergence.
        cores
            By default all. The result does not depend on it.
        seed
            By default a new one, which the result shows.
        progress
            Whether to show a progress bar.
        target_accept
            By default 0.85, raised to 0.95 and then 0.99 if draws diverge.
        backend
            "native" is this package's compiler, and "pymc" samples the same model with PyMC's. "auto" takes the first,
            and falls back to the second with a warning.
        exact
            Always sample the cluster effects, where a large survey's would be integrated out by a checked quadrature.

        Returns
        -------
        Fit
            The posterior. `calibrated()` gives the answer to report.
        """
        seed = secrets.randbelow(2**31) if seed is None else seed
        cores = available_cores() if cores is None else cores
        for name, value, least in (
            ("draws", draws, 10),
            ("tune", tune, 10),
            ("chains", chains, 1),
            ("cores", cores, 1),
            ("seed", seed, 0),
        ):
            require_count(name, value, least)
        if target_accept is not None:
            require_fraction("target_accept", target_accept)
        require_room(self.specs[0], (draws + tune) * chains * len(self.specs))
        counts = int(draws), int(tune), int(chains), int(cores), int(seed)
        settings = Settings(*counts, target_accept or _TARGET_ACCEPT, bool(progress), backend, bool(exact))
        streams = np.random.SeedSequence(seed).generate_state(len(self.specs))
        remarks: list[Note] = []
        while True:
            posteriors = [
                sample_posterior(spec, replace(settings, seed=int(stream)), retry=target_accept is None)
                for spec, stream in zip(self.specs, streams, strict=True)
            ]
            longer = replace(settings, draws=2 * settings.draws)
            in_budget = isinstance(draws, AtLeast) and longer.draws <= draws * 2**_MOST_DOUBLINGS
            in_budget = in_budget and has_room(self.specs[0], (longer.draws + tune) * chains * len(self.specs))
            if not (in_budget and any(posterior.needs_more_draws for posterior in posteriors)):
                break
            text = f"{draws:,} draws a chain were too few for the diagnostics, so {longer.draws:,} were made."
            settings, remarks = longer, [Note(text, code="sampler.extended")]
        posteriors[0].remarks += remarks
        fit = Fit(self, posteriors, settings, fixed_accept=target_accept is not None)
        fit.first_draws = draws if isinstance(draws, AtLeast) else None
        announce(note for note in fit.notes if note not in self.notes)
        return fit
