"""The draws of one fit, with the sampler's diagnostics."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from samplemodel.bayes import convergence, pointwise
from samplemodel.bayes.draws import Draws
from samplemodel.bayes.log_prior import log_prior
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceWarning, Note, listing

R_HAT_LIMIT, ESS_PER_CHAIN, BFMI_LIMIT = 1.01, 100, 0.3
_HOPELESS = 1.2
_QUADRATURE_WORK = 250_000_000


@dataclass(eq=False)
class Posterior:
    """The draws for one response, chain after chain, with the sampler's statistics as (chains, draws).

    `log_likelihood` is (draws, top-level clusters), with each cluster's effects integrated out. `shared` holds the
    sampler's coordinates, from which it is computed when it has no closed form. A file keeps `influence` instead.
    """

    spec: Specification
    draws: Draws
    statistics: dict[str, Array]
    log_likelihood: Array | None
    shared: Array | None = None
    remarks: list[Note] = field(default_factory=list)
    source: str = "file"
    stored_influence: Array | None = None
    stored_log_prior: dict[str, Array] | None = None

    @property
    def chains(self) -> int:
        return len(self.statistics["diverging"])

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @cached_property
    def names(self) -> list[str]:
        """The parameters that summaries show: all that were drawn, but those that stand for single areas."""
        incidental = {stage.label + name for stage in self.spec.stages for name in stage.model.incidental()}
        return [name for name in self.draws.values if name not in incidental]

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """The rank-normalised R-hat and effective sample sizes of each."""
        values = self.draws.stack(self.names).T.reshape(len(self.names), self.chains, -1)
        index = pd.Index(self.names, name="parameter")
        return pd.DataFrame(convergence.convergence(values), index, ["r_hat", "ess_bulk", "ess_tail"])

    @cached_property
    def bfmi(self) -> float:
        return float(convergence.bfmi(self.statistics["energy"]).min())

    @cached_property
    def influence(self) -> Array | None:
        """How far each top-level cluster moves the mean of each of `names`; None if a file holds too little to say."""
        if self.stored_influence is not None:
            return self.stored_influence
        return pointwise.influence(self.spec, self.draws.stack(self.names), self.log_likelihood, self.shared)

    @cached_property
    def log_prior(self) -> dict[str, Array] | None:
        """Its parts at each draw; None if a file does not hold them."""
        if self.shared is None:
            return self.stored_log_prior
        return log_prior(self.spec, self.spec.constrained(self.shared), self.draws)

    @property
    def needs_more_draws(self) -> bool:
        """Whether R-hat or the effective sample size falls short by so little that a longer run may mend it."""
        r_hat, least = self.convergence["r_hat"].max(), self.convergence[["ess_bulk", "ess_tail"]].min(axis=None)
        return bool(
            self.chains > 1 and r_hat < _HOPELESS and (r_hat > R_HAT_LIMIT or least < ESS_PER_CHAIN * self.chains)
        )

    @cached_property
    def problems(self) -> list[Note]:
        """The thresholds are those of Vehtari et al. (2021) and, for BFMI, Stan's."""
        table, found = self.convergence, []
        if self.divergences:
            found.append(
                f"{self.divergences} of {len(self.draws):,} draws diverged, so part of the posterior may be missed. "
                "Raise target_accept, tighten the priors, or simplify the model."
            )
        if self.chains == 1:
            found.append("One chain gives no R-hat, so convergence is unchecked. Run at least two.")
        elif (high := table.index[~(table["r_hat"] <= R_HAT_LIMIT)]).size:
            found.append(
                f"R-hat exceeds {R_HAT_LIMIT} for {listing(high)} (largest {table['r_hat'].max():.3f}): the chains "
                "disagree. Raise tune and draws, and look at the trace plot."
            )
        least = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
        if (low := table.index[~(least >= ESS_PER_CHAIN * self.chains)]).size:
            found.append(
                f"The effective sample size is below {ESS_PER_CHAIN * self.chains} for {listing(low)} "
                f"(smallest {least.min():.0f}), so interval ends are noisy. Raise draws."
            )
        if not self.bfmi >= BFMI_LIMIT:
            found.append(
                f"BFMI is {self.bfmi:.2f}, below {BFMI_LIMIT}: the tails are poorly explored. Tighten the priors."
            )
        return [Note(text, ConvergenceWarning, "sampler.not-converged") for text in found]

    def integrate_effects(self) -> None:
        """Fill `log_likelihood` by adaptive quadrature over the innovations, where that takes only seconds."""
        if self.log_likelihood is None and self.shared is not None:
            self.log_likelihood = pointwise.log_likelihood(self.spec, self.shared, _QUADRATURE_WORK)
