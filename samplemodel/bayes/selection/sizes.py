"""The sampled clusters' size measures, and the rule π = min(1, c·size) that ties them to inclusion."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import DataWarning, InputError, Note
from samplemodel.survey.columns import match_column, numbers
from samplemodel.survey.sample import Sample


@dataclass(frozen=True, eq=False)
class Sizes:
    """`log_rate` is log c in each first-stage stratum, or area. Without a size column, π itself is the size and c is 1.

    `certain` marks clusters with π = 1. Weights show certainty only if their smallest value is exactly 1: any other
    scale could be a rescaling, which carries no cap. `jumps` says that they were made certain before their size
    alone would have done so, as in a take-all stratum.
    """

    sample: Sample
    column: str | None
    log_size: Array
    log_rate: Array
    certain: Array
    stratum: Array
    jumps: bool
    notes: list[Note]

    @classmethod
    def read(cls, sample: Sample, column: str | None, model: str, pps: bool = True) -> "Sizes":
        clusters, (stratum, stratum_labels) = sample.clusters, sample.cluster_strata
        log_pi, weighted = -np.log(clusters.weight), clusters.weighted
        if column is None:
            log_size = log_pi
        else:
            size = sample.cluster_numbers(column, "size")
            if not (good := np.isfinite(size) & (size > 0)).all():
                bad = int(np.argmin(good))
                raise InputError(
                    f"size {column!r} is {size[bad]:g} in {clusters.name} {clusters.labels[bad]}. "
                    "A size must be positive and finite; if this is a missing code, declare it as one."
                )
            log_size = np.log(size)
        if np.ptp(log_size) < 1e-6:
            raise InputError(
                f"{model} needs sizes or cluster probabilities that differ between clusters. "
                "Name a size column, give the Design a cluster weight, or use cluster_selection=None."
            )
        certain = (np.abs(log_pi) < 1e-9) & (weighted and pps and log_pi.max() < 1e-9 and np.ptp(log_pi) > 1e-6)
        ratio = log_pi - log_size if weighted else np.zeros(len(clusters)) - log_size.max()
        # A stratum taken whole has no rate of its own: its clusters are certain at any size.
        log_rate = np.full(len(stratum_labels), 0.0 if column is None else -log_size.min())
        open_strata = pd.Series(ratio[~certain]).groupby(stratum[~certain]).median()
        log_rate[open_strata.index] = open_strata
        jumps = False
        if column is not None and certain.any():
            # Unless it holds large clusters only: then it is the upper tail of the other strata.
            least = pd.Series(log_size).groupby(stratum).min().drop(open_strata.index)
            log_rate[least.index[least > np.median(log_size[~certain])]] = open_strata.max()
            jumps = bool(np.mean((log_rate[stratum] + log_size)[certain] < np.log(0.8)) > 0.2)
        elif certain.any():
            # Below a cap, even sizes with a Pareto tail leave 0.7 clusters with π above 1/2 for each certain one.
            near = int(np.sum(~certain & (log_pi > np.log(0.5))))
            jumps = bool(special.bdtr(near, near + certain.sum(), 0.4) < 0.01)
        notes = []
        if certain.any():
            text = f"{certain.sum()} clusters have inclusion probability 1, and are taken as certain."
            notes.append(Note(text, code="model.certain-clusters"))
        misfit = np.where(certain, 0, ratio - log_rate[stratum])
        if weighted and pps and misfit.std() > 0.2 * log_size.std():
            text = (
                f"Inclusion probabilities are not proportional to {column!r} within strata, as {model} assumes. "
                "Use size=None to model the probabilities themselves, name the strata, or, "
                "if clusters were equally likely, pass pps=False."
            )
            notes.append(Note(text, DataWarning, "model.not-proportional"))
        return cls(sample, column, log_size, log_rate, certain, stratum, jumps, notes)

    @property
    def weight(self) -> Array:
        return self.sample.clusters.weight if self.sample.clusters.weighted else np.exp(-self.log_size)

    @property
    def population_weight(self) -> Array:
        """How many of the population's clusters each stands for, with its area's weight if it has one."""
        levels = self.sample.levels
        return self.weight * levels[1].weight[levels[0].parent] if len(levels) > 1 else self.weight

    def outside_weight(self, log_rate: float) -> Array:
        """w - 1, the unsampled clusters for which each sampled one stands. `log_rate` undoes any rescaling."""
        assumed = 0.0 if self.sample.clusters.weighted else self.log_rate[0]
        return np.maximum(self.weight * np.exp(-log_rate - assumed) - 1, 1e-12)

    @property
    def censored(self) -> Array:
        """Clusters whose size is known only to be large enough for certainty."""
        return self.certain & (self.column is None)

    def from_frame(self, frame: pd.DataFrame) -> Array | None:
        """Log sizes of a frame's clusters, NaN where missing; None if it lacks the column."""
        design = self.sample.design
        name = self.column or self.sample.clusters.weight_column
        found = None if name is None else match_column(name, frame.columns)
        if found is None:
            return None
        values = numbers(frame[found], "The frame's size measure")
        if (bad := (values <= 0) | np.isinf(values)).any():
            raise InputError(
                f"The frame's {name!r} is {values[np.argmax(bad)]:g} for cluster {frame.index[np.argmax(bad)]}. "
                "It must be positive, or missing if unknown."
            )
        return np.log(values) * (-1 if self.column is None and not design.cluster_prob else 1)
