"""The kinds of replicate weights."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.errors import (
    ApproximationWarning,
    DataWarning,
    InputError,
    Note,
    listing,
    require_choice,
    require_count,
)
from samplemodel.core.steps import literal
from samplemodel.survey.columns import encode_labels, numbers
from samplemodel.survey.psus import Psus
from samplemodel.survey.replication import Replicates, Replication, Vetting, WeightedRows
from samplemodel.survey.sample import Sample
from samplemodel.survey.scaling import Weights
from samplemodel.survey.series import expand_names
from samplemodel.survey.weight_checks import NEGLIGIBLE

METHODS = {
    "jackknife": "the delete-one jackknife",
    "paired-jackknife": "the paired jackknife",
    "brr": "balanced repeated replication",
    "bootstrap": "the bootstrap",
    "sdr": "successive differences",
}


_MOST_NEGATIVE = 0.02


class Refitting(Replication):
    """What an estimator needs to fit a multilevel model again to each replicate."""

    def notes(self, sample: Sample) -> list[Note]:
        """What the variance assumes for the rows of `sample`."""
        return self.bind(sample.weighted_rows).notes

    def weights(self, sample: Sample) -> Iterator[Weights]:
        """Each replicate of `sample`. A level takes the mean change of the units below it, and they keep the rest."""
        full = Weights.of(sample)
        for left in self.bind(sample.weighted_rows).factors():
            factors: list[Array] = []
            for level in reversed(sample.levels):
                factors.insert(0, level.mean(left, sample.overall_weight))
                factor = factors[0][level.index]
                left = np.divide(left, factor, out=np.ones(len(left)), where=factor != 0)
            yield full.times(left, factors)


def _unused_fpc(psus: Psus) -> list[Note]:
    text = "The survey's replicates are used as they stand, so fpc has no effect. Use the sandwich or Bootstrap for it."
    return [Note(text, ApproximationWarning, "variance.fpc-unused")] if psus.fraction.any() else []


def _resample(group: Array, rng: np.random.Generator) -> Array:
    """Rao, Wu and Yue's multipliers: n - 1 draws with replacement from each group of n. Groups are sorted runs."""
    counts = np.bincount(group)
    starts, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts - 1)
    hits = np.bincount(starts[owner] + rng.integers(counts[owner]), minlength=len(group))
    return np.where(counts[group] > 1, hits * (counts / np.maximum(counts - 1, 1))[group], 1.0)


def _resample_psus(psus: Psus, rng: np.random.Generator) -> Array:
    """Multipliers whose variance for a total is the sandwich's."""
    stratum = psus.merged_strata if psus.rule == "merge" else psus.stratum
    order, factor = np.argsort(stratum, kind="stable"), np.empty(len(psus))
    factor[order] = _resample(stratum[order], rng)
    if psus.rule == "adjust":
        lonely = psus.lonely[psus.stratum]
        factor[lonely] = 2 * rng.integers(2, size=lonely.sum())
        factor /= factor.mean() or 1
    return 1 + np.sqrt(1 - psus.fraction) * (factor - 1)


@dataclass(frozen=True)
class Bootstrap(Refitting):
    """The Rao-Wu-Yue bootstrap of PSUs within strata. It follows the design's `fpc` and `lonely_psu`.

    Parameters
    ----------
    replicates
        How many to draw. A standard error's own relative error is about 1/sqrt(2 × replicates).
    resample_units
        Also resample the units within clusters: option 2 of Rao, Verret and Hidiroglou (2013), section 2.3. It counts
        within-cluster variation twice, and so is conservative.
    seed
        The same seed gives the same replicates.
    """

    replicates: int = 200
    resample_units: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("replicates", self.replicates, 2)
        require_count("seed", self.seed, 0)

    @property
    def is_biased(self) -> bool:
        # Repeated units look like a larger cluster effect, however many clusters there are.
        return self.resample_units

    def weights(self, sample: Sample) -> Iterator[Weights]:
        rng, full = np.random.default_rng(self.seed), Weights.of(sample)
        lower = [np.ones(len(level)) for level in sample.levels[:-1]]
        for _ in range(self.replicates):
            top = _resample_psus(sample.psus, rng)[sample.psus.of]
            yield full.times(_resample(sample.clusters.index, rng) if self.resample_units else 1.0, [*lower, top])

    def bind(self, rows: WeightedRows) -> Replicates:
        def factors() -> Iterator[Array]:
            rng = np.random.default_rng(self.seed)
            return (_resample_psus(psus, rng)[psus.of] for _ in range(self.replicates))

        psus = rows.psus
        psus.require_variance()
        cells, remedy = self.replicates * len(psus), "Use fewer replicates."
        limits.require_within(cells, limits.STORED_VALUES, "Replicates times PSUs", remedy)
        words = f"{self.replicates} bootstrap replicates of the {len(psus):,} primary sampling units"
        text = "Units are resampled where a model is refitted. Calibration and direct estimates resample only PSUs."
        notes = psus.notes(merge=True) + [Note(text, code="variance.units-resampled")] * self.resample_units
        freedom = float(min(psus.freedom, self.replicates - 1))
        return Replicates(factors, self.scales() * psus.inflation, freedom, words, notes, random=True)

    def scales(self) -> Array:
        """Each replicate's factor in the variance."""
        return np.full(self.replicates, 1 / self.replicates)

    def describe(self) -> str:
        return f"bootstrap of PSUs{' and units' * self.resample_units}, {self.replicates} replicates, seed {self.seed}"


@dataclass(frozen=True)
class ReplicateWeights(Refitting):
    """The survey's own replicate weights, of either the overall weight or the top level's cluster weight.

    Parameters
    ----------
    names
        Their columns, or a range such as "W_FSTURWT1..80".
    method
        "jackknife" (delete one: scale (R - 1)/R), "paired-jackknife" (scale 1), "brr" (scale 1/(R (1 - fay)²)),
        "bootstrap" (scale 1/R) or "sdr" (successive differences, as in the American Community Survey: scale 4/R).
    fay
        Fay's factor for "brr"; 0.5 in PISA.
    scale
        Replaces the method's scale: one number, or one for each replicate, as a stratified jackknife needs.
    """

    names: Sequence[str]
    method: str
    fay: float = 0.0
    scale: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        object.__setattr__(self, "names", expand_names(self.names))
        if len(set(self.names)) < max(2, len(self.names)):
            raise InputError("ReplicateWeights takes a list of two or more different columns, or a range.")
        if not 0 <= self.fay < 1 or (self.fay and self.method != "brr"):
            raise InputError(f"fay must lie in [0, 1) and goes with method='brr', not {self.fay} with {self.method!r}.")
        if self.scale is not None and (np.size(self.scale) not in (1, len(self.names)) or not np.min(self.scale) > 0):
            raise InputError(f"scale must be one positive number, or {len(self.names)} of them.")

    def columns(self) -> list[str]:
        return list(self.names)

    def _column(self, table: pd.DataFrame, name: str) -> Array:
        values = numbers(table[name], "The replicate weight")
        if not np.isfinite(values).all():
            raise InputError(f"The replicate weight {name!r} must be finite.")
        return np.where(np.abs(values) > NEGLIGIBLE, values, 0)

    def vet(self, table: pd.DataFrame, weights: Mapping[str, Array]) -> Vetting:
        """The weight that the replicates perturb: the one to which their centre is proportional."""
        count = len(self.names)
        columns = [self._column(table, name) for name in self.names]
        if empty := [name for name, values in zip(self.names, columns, strict=True) if not values.any()]:
            raise InputError(f"The replicate weight {empty[0]!r} is zero in every row. Check that it is one.")
        negative = np.sum([values < 0 for values in columns], axis=0)
        if negative.sum() > _MOST_NEGATIVE * count * len(table) or negative.max() > count / 2:
            raise InputError(
                f"The replicate weights are negative in {negative.sum():,} cells, most often in row "
                f"{table.index[negative.argmax()]}. A few may be, but so many suggest a missing code. Declare it "
                "as one."
            )
        centres = [reduce(np.add, columns) / count, *([np.median(columns, axis=0)] if "jack" in self.method else [])]
        fits = []
        for (name, base), centre in itertools.product(weights.items(), centres):
            if (level := np.median(centre / base)) > 0:
                fits.append((np.quantile(np.abs(centre / base / level - 1), 0.75), name, level))
        misfit, name, level = min(fits, key=lambda fit: fit[0], default=(np.inf, "", 1.0))
        # A jackknife counts any shift that its replicates share once for each of them.
        allowed = {"bootstrap": 0.1 + 2 / count**0.5, "brr": 0.1 + 1 / count}.get(self.method, 0.1 / count**0.5)
        # Scales that add up to as little as Fay's count such a shift no more than his do, whatever they are called.
        allowed = max(allowed, 0.1 + 1 / count) if self.scales().sum() < 4.01 else allowed
        if misfit > allowed:
            raise InputError(
                "The replicate weights average to neither the overall weight nor the cluster weight. Check the Design; "
                "if they are multipliers, multiply them by the weight first."
            )
        # Near 1 the level is only noise, which would shift every replicate of a total.
        level = 1.0 if abs(level - 1) < 0.1 else level
        replaced = Note(f"The replicate weights are taken to replace the {name}.", code="variance.replicated-weight")
        text = f"{negative.sum():,} replicate weights are negative, and are used as they stand."
        notes = [replaced, *[Note(text, code="variance.negative-replicates")] * bool(negative.any())]
        return Vetting(name, float(level), (*notes, *self._check_scale(columns, weights[name] * level)))

    def _check_scale(self, columns: list[Array], base: Array) -> list[Note]:
        """Under every method, Σ scale (replicate/weight - 1)² is about 1 in each row that is resampled."""
        pairs = zip(self.scales(), columns, strict=True)
        spread = reduce(np.add, (scale * (values / base - 1) ** 2 for scale, values in pairs))
        typical = float(np.median(spread[spread >= 0.05 * spread.max()]))
        if abs(np.log(max(typical, 1e-12))) < 0.3 + (self.method == "bootstrap") * 2 / len(self.names) ** 0.5:
            return []
        text = (
            f"Read as {self.describe()}, the replicate weights would give standard errors about {typical**0.5:.2f} "
            "times the right size. Check the method and Fay's factor in the survey's manual. A stratified jackknife "
            "needs scale (--replicate-scale): (n - 1)/n, for a stratum of n PSUs. So does a "
            "finite-population correction, which rightly gives less."
        )
        if self.scale is None:
            raise InputError(text)
        return [Note(text, DataWarning if typical > 1 else None, "variance.replicate-scale")]

    def bind(self, rows: WeightedRows) -> Replicates:
        vetting, count = rows.vetting or self.vet(rows.table, rows.weights), len(self.names)
        base = rows.weights[vetting.weight] * vetting.level
        names = f"{literal(self.names[0])} to {literal(self.names[-1])}"
        method = METHODS[self.method] + f" with Fay's factor {self.fay:g}" * bool(self.fay)
        return Replicates(
            lambda: (self._column(rows.table, name) / base for name in self.names),
            self.scales(),
            count - 1.0,
            f"the survey's {count} replicate weights ({names}), by {method}",
            [*vetting.notes, *_unused_fpc(rows.psus)],
        )

    def scales(self) -> Array:
        """Each replicate's factor in the variance."""
        count = len(self.names)
        by_method = [(count - 1) / count, 1.0, 1 / (count * (1 - self.fay) ** 2), 1 / count, 4 / count]
        return np.ones(count) * (by_method[list(METHODS).index(self.method)] if self.scale is None else self.scale)

    def describe(self) -> str:
        return f"{self.method}, {len(self.names)} replicate weights" + (
            f", Fay's factor {self.fay}" if self.fay else ""
        )


@dataclass(frozen=True)
class JackknifeZones(Refitting):
    """The jackknife of TIMSS and PIRLS. A replicate doubles the weights in one half of a zone, and drops the other.

    Parameters
    ----------
    zone
        The column of zones, such as "JKZONE".
    replicate
        The column that says in which half of its zone a row lies, such as "JKREP": 1 or 0 (or 1 or 2).
    full
        Make two replicates a zone, one for each half, with scale 1/2. Otherwise make one, which doubles the half
        coded 1, with scale 1.

    Examples
    --------
    >>> JackknifeZones("JKZONE", "JKREP").describe()
    'jackknife of the zones in JKZONE, two replicates each'
    """

    zone: str
    replicate: str
    full: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.zone, str) and isinstance(self.replicate, str)) or self.zone == self.replicate:
            raise InputError("JackknifeZones takes two column names, as in JackknifeZones('JKZONE', 'JKREP').")

    def columns(self) -> list[str]:
        return [self.zone, self.replicate]

    def _zones(self, rows: WeightedRows) -> tuple[Array, Array]:
        """Each row's zone as a code from 0, and its half as 1 or -1."""
        zone, half = encode_labels(rows.table[self.zone])[0], numbers(rows.table[self.replicate], "replicate")
        other = half[half != 1]
        if not (np.all(np.abs(other) < NEGLIGIBLE) or np.all(other == 2)):
            raise InputError(
                f"replicate {self.replicate!r} takes the values {listing(f'{code:g}' for code in np.unique(half))}, "
                "but must mark a zone's two halves, by 0 and 1 or by 1 and 2. The zone's column comes first."
            )
        if not zone.any():
            raise InputError(f"The rows used lie in one zone of {self.zone!r}, so no variance can be estimated.")
        return zone, np.where(half == 1, 1.0, -1.0)

    def bind(self, rows: WeightedRows) -> Replicates:
        (zone, side), signs = self._zones(rows), (1, -1) if self.full else (1,)
        count = zone.max() + 1
        return Replicates(
            lambda: (1 + sign * side * (zone == code) for code, sign in itertools.product(range(count), signs)),
            np.full(len(signs) * count, 1 / len(signs)),
            float(min(count, len(np.unique(2 * zone + (side > 0))) - 1)),
            f"{len(signs) * count} jackknife replicates of the survey's {count} zones ({literal(self.zone)})",
            _unused_fpc(rows.psus),
        )

    def describe(self) -> str:
        return f"jackknife of the zones in {self.zone}, {'two replicates' if self.full else 'one replicate'} each"


REPLICATIONS = {kind.__name__: kind for kind in (Bootstrap, ReplicateWeights, JackknifeZones)}
