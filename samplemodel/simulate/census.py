"""A real population, and the two-stage samples that are drawn from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, Note, quietly, require_choice, require_count
from samplemodel.simulate.designs import Selection, simple_random, systematic_pps
from samplemodel.survey.build import build_sample
from samplemodel.survey.columns import encode_labels, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.sample import Sample
from samplemodel.weighted.pseudo import pml

DESIGNS = ("pps", "informative", "oversample")


@dataclass(frozen=True, eq=False)
class Census:
    """Every unit of a population, a model for it, and how large a sample to draw.

    Parameters
    ----------
    name
        Begins the names of its scenarios.
    data
        A pandas DataFrame with a row for each unit.
    formula
        In lme4's syntax, with one grouping column.
    clusters, units
        How many clusters to draw, and how many units in each. A cluster with too few units is taken whole.
    size
        The column whose total in a cluster is its size measure. By default the measure is its number of rows.
    family
        As in `pml`.
    psu, psus
        A column of units above the clusters, and how many of those to draw first. Each gives `clusters // psus`
        clusters, or all that it has.

    Examples
    --------
    >>> rng, school = np.random.default_rng(1), np.repeat(np.arange(200), np.arange(200) % 20 + 5)
    >>> data = pd.DataFrame({"school": school, "y": rng.normal(size=200)[school] + rng.normal(size=len(school))})
    >>> Census("toy", data, "y ~ 1 + (1 | school)", clusters=40, units=5).draw(rng, "informative").shape
    (200, 4)
    """

    name: str
    data: pd.DataFrame
    formula: str
    clusters: int
    units: int
    size: str | None = None
    family: str = "gaussian"
    psu: str | None = None
    psus: int | None = None

    def __post_init__(self) -> None:
        require_count("clusters", self.clusters, 2)
        require_count("units", self.units)
        if not isinstance(self.data, pd.DataFrame):
            raise InputError(f"A census must be a pandas DataFrame, not {type(self.data).__name__}.")
        if (self.psu is None) != (self.psus is None):
            raise InputError("psu names a column, and psus says how many of its values to draw. Pass both or neither.")
        if self.psus is not None:
            require_count("psus", self.psus, 2)
            require_count("clusters", self.clusters, self.psus)
        self._whole.require_structure("A census study", slopes=True)
        for argument, wanted, present in (("clusters", self.clusters, self._measure), ("psus", self.psus, self._psus)):
            if (wanted or 0) > len(present):
                raise InputError(f"{argument} is {wanted:,}, but the census has only {len(present):,}. Lower it.")

    @cached_property
    def _whole(self) -> Sample:
        extra = [name for name in (self.size, self.psu) if name]
        return build_sample(self.formula, self.data, None, family=self.family, extra=extra)

    @cached_property
    def _measure(self) -> Array:
        level = self._whole.clusters
        totals = level.counts if self.size is None else level.sum(numbers(self._whole.table[self.size], "size"))
        if not (good := np.isfinite(totals) & (totals > 0)).all():
            raise InputError(
                f"size {self.size!r} totals {totals[np.argmin(good)]:g} in {level.name} "
                f"{level.labels[np.argmin(good)]}. It must be positive; drop such clusters, or leave size out."
            )
        return totals

    @cached_property
    def _psus(self) -> list[Array]:
        """The clusters of each PSU."""
        if self.psu is None:
            return []
        codes, labels = encode_labels(self._whole.table[self.psu])
        self._whole.clusters.per_cluster(labels[codes], f"psu {self.psu!r}", "A cluster must lie in one PSU.")
        codes = codes[self._whole.clusters.starts]
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    @property
    def notes(self) -> list[Note]:
        """Warnings about the census itself, such as rows that were dropped."""
        return [note for note in self._whole.notes if note.category]

    @property
    def design(self) -> Design:
        """How a sample from `draw` is described to an estimator."""
        return Design(cluster_prob="cluster_prob", unit_prob="unit_prob", psu=self.psu)

    @cached_property
    def truth(self) -> dict[str, float]:
        """The census fit: plain maximum likelihood on every row."""
        with quietly():
            result = pml(self.formula, self.data.iloc[self._whole.rows], family=self.family)
        if not result.converged:
            raise InputError(f"The fit to the whole of {self.name} did not converge. Simplify the formula.")
        return {str(name): float(value) for name, value in result.summary()["estimate"].items()}

    def draw(self, rng: Generator, design: str) -> pd.DataFrame:
        """One sample, by systematic PPS in random order at each stage, with the columns `cluster_prob` and `unit_prob`.

        Under "pps", clusters are drawn by size and units at random. "informative" also favours units with low outcomes.
        "oversample" favours clusters with low mean outcomes, whatever their size, and draws units at random.
        With PSUs, `cluster_prob` includes their own probability, which is in `psu_prob`.

        Parameters
        ----------
        rng
            The source of random numbers.
        design
            One of those three names.

        Returns
        -------
        pandas.DataFrame
            A row for each sampled unit, with its `cluster_prob` and `unit_prob`.
        """
        require_choice("design", design, DESIGNS)
        level, outcome = self._whole.clusters, self._whole.y / self._whole.trials
        first = self._first_stage(favour(level.mean(outcome), rng) if design == "oversample" else self._measure, rng)
        favoured = favour(outcome, rng) if design == "informative" else None
        rows, unit_prob = [], []
        for start, count in zip(level.starts[first.index], level.counts[first.index].tolist(), strict=True):
            wanted = min(self.units, count)
            if favoured is None:
                second = simple_random(count, wanted, rng)
            else:
                second = systematic_pps(favoured[start : start + count], wanted, rng)
            rows.append(self._whole.rows[start + second.index])
            unit_prob.append(second.probability)
        columns = {"cluster_prob": first.probability} | first.columns
        by_cluster = {name: np.repeat(values, [len(part) for part in rows]) for name, values in columns.items()}
        drawn = self.data.iloc[np.concatenate(rows)].reset_index(drop=True)
        return drawn.assign(**by_cluster, unit_prob=np.concatenate(unit_prob))

    def _first_stage(self, measure: Array, rng: Generator) -> Selection:
        if self.psus is None:
            return systematic_pps(measure, self.clusters, rng)
        top = systematic_pps([measure[members].sum() for members in self._psus], self.psus, rng)
        index, probability, of_psu = [], [], []
        for position, psu_probability in zip(top.index, top.probability, strict=True):
            members = self._psus[position]
            chosen = systematic_pps(measure[members], min(self.clusters // self.psus, len(members)), rng)
            index.append(members[chosen.index])
            probability.append(psu_probability * chosen.probability)
            of_psu.append(np.full(len(chosen.index), psu_probability))
        return Selection(np.concatenate(index), np.concatenate(probability), {"psu_prob": np.concatenate(of_psu)})


def favour(outcome: Array, rng: Generator) -> Array:
    """A size measure that is three times as large where a noisy version of the outcome is low, and is itself noisy."""
    standardised = (outcome - outcome.mean()) / outcome.std()
    low = standardised + rng.standard_normal(len(outcome)) < -0.7
    return np.where(low, 3.0, 1.0) * np.exp(rng.normal(0, 0.2, len(outcome)))
