"""The sampling design, as names of columns."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from samplemodel.core.errors import InputError, require_choice
from samplemodel.survey.nonresponse import Nonresponse
from samplemodel.survey.replication import Replication

LONELY_RULES = ("merge", "adjust", "average", "certainty", "fail")
_WEIGHTS = ("cluster_weight", "cluster_prob", "unit_weight", "unit_prob", "overall_weight")
_SETTINGS = ("lonely_psu", "weight_split", "replication", "nonresponse")


@dataclass(frozen=True, kw_only=True)
class Design:
    """Which columns describe how the sample was drawn. A stage with no weight is taken as equal-probability.

    Parameters
    ----------
    cluster_weight, cluster_prob
        The first stage's weight or inclusion probability. With three or more levels, a mapping from grouping
        column to weight column, each conditional on the level above.
    unit_weight, unit_prob
        The last stage's weight or probability, conditional on the cluster.
    overall_weight
        The product of the weights of all stages, as public files ship it. Replaces `unit_weight`. Without a
        cluster weight, one is derived from it: see `weight_split`.
    strata
        First-stage strata.
    psu
        The first-stage sampling units, if they are not the model's top level. Their ids may restart in each stratum.
    subset
        A column that is true in the rows to analyse. The other rows stay in the design, so use this for a subgroup
        and do not filter the data beforehand.
    fpc
        The stratum's number of PSUs in the population, or its sampling fraction if at most 1. A stratum with
        fraction 1 was taken with certainty.
    lonely_psu
        For a stratum of one PSU: "merge" it with others, "adjust" (centre it on the mean PSU), give it the "average"
        variance of the other strata, take it as drawn with "certainty", or "fail".
    weight_split
        With only an `overall_weight`, a cluster's weight is the mean of its rows' weights to this power, from 0 (all
        of the weight goes to the units) to 1. By default 1, unless an estimator is given an explicit `scaling`.
    replication
        `ReplicateWeights`, `JackknifeZones` or a `Bootstrap`. Every design-based error then comes from the replicates,
        also those of calibration and of direct estimates.
    nonresponse
        A `Nonresponse` that the weights missed. Every estimate and prediction then allows for it.

    See Also
    --------
    compare_splits : Shows whether the split of a single weight matters.

    Examples
    --------
    >>> Design(overall_weight="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU", subset="adult").columns()
    ['WTMEC2YR', 'SDMVSTRA', 'SDMVPSU', 'adult']
    """

    cluster_weight: str | Mapping[str, str] | None = None
    cluster_prob: str | Mapping[str, str] | None = None
    unit_weight: str | None = None
    unit_prob: str | None = None
    overall_weight: str | None = None
    strata: str | None = None
    psu: str | None = None
    subset: str | None = None
    fpc: str | None = None
    lonely_psu: str = "merge"
    weight_split: float | None = None
    replication: Replication | None = None
    nonresponse: Nonresponse | None = None

    def __post_init__(self) -> None:
        require_choice("lonely_psu", self.lonely_psu, LONELY_RULES)
        if self.replication is not None and not isinstance(self.replication, Replication):
            raise InputError(
                "replication must be None (the sandwich), Bootstrap(...), ReplicateWeights(...) or "
                f"JackknifeZones(...), not {self.replication!r}."
            )
        if self.nonresponse is not None and not isinstance(self.nonresponse, Nonresponse):
            raise InputError(
                f"nonresponse must be None or a Nonresponse(unit_rate=..., unit_odds=...), not {self.nonresponse!r}."
            )
        for argument, value in self._named().items():
            per_level = argument.startswith("cluster") and isinstance(value, Mapping)
            names = [*value, *value.values()] if isinstance(value, Mapping) and per_level else [value]
            if not names or not all(isinstance(name, str) and name for name in names):
                raise InputError(
                    f"Design's {argument} takes a column name, not {type(value).__name__}. "
                    "Put the values in a column of the data and pass its name."
                )
        for rivals in (("cluster_weight", "cluster_prob"), ("unit_weight", "unit_prob", "overall_weight")):
            clash = [argument for argument in rivals if argument in self.given()]
            if len(clash) > 1:
                raise InputError(f"{' and '.join(clash)} conflict: they describe the same stage. Pass only one.")
        if self.weight_split is None:
            return
        if not isinstance(self.weight_split, Real) or not 0 <= self.weight_split <= 1:
            raise InputError(f"weight_split must be a number from 0 to 1, not {self.weight_split!r}.")
        if self.weights_clusters or not self.overall_weight:
            raise InputError("weight_split is for a design whose only weight is an overall_weight. Leave it out.")

    def given(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value is not None and str(value) != field.default}

    def _named(self) -> dict[str, Any]:
        """The arguments that name columns."""
        return {argument: value for argument, value in self.given().items() if argument not in _SETTINGS}

    def weight_columns(self) -> list[tuple[str, str]]:
        """Each column of weights or probabilities, after the argument that names it."""
        return [
            (argument, name)
            for argument, value in self._named().items()
            if argument in _WEIGHTS
            for name in (value.values() if isinstance(value, Mapping) else [value])
        ]

    def columns(self) -> list[str]:
        """Every column that the design reads."""
        named = [value.values() if isinstance(value, Mapping) else [value] for value in self._named().values()]
        return [name for names in [*named, self.replication.columns() if self.replication else []] for name in names]

    @property
    def weights_clusters(self) -> bool:
        return bool(self.cluster_weight or self.cluster_prob)

    @property
    def weights_units(self) -> bool:
        return bool(self.unit_weight or self.unit_prob or self.overall_weight)

    def describe(self) -> str:
        """As a result shows it."""
        given = self.given() | ({"replication": f"({self.replication.describe()})"} if self.replication else {})
        return ", ".join(f"{name}={value}" for name, value in given.items()) or "none given"

    def __repr__(self) -> str:
        return f"Design({', '.join(f'{name}={value!r}' for name, value in self.given().items())})"


def as_design(design: Design | None, replication: Replication | None = None) -> Design:
    """The whole design. An estimator's `replication=` says the same as the design's."""
    if design is not None and not isinstance(design, Design):
        raise InputError(f"design must be a Design, such as Design(cluster_weight='w'), not {type(design).__name__}.")
    design = design or Design()
    if replication is None:
        return design
    if design.replication is not None and repr(design.replication) != repr(replication):
        raise InputError("replication= differs from the design's own replication. Give it in the Design only.")
    return replace(design, replication=replication)
