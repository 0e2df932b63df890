"""What the user assumes of nonresponse that the weights missed."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from samplemodel.core.errors import InputError
from samplemodel.core.steps import joined

STAGES = ("unit", "cluster")
LARGEST_ODDS = 1000


@dataclass(frozen=True)
class Nonresponse:
    """Nonresponse that depends on the outcome, beyond what the weights already allow for.

    No data can estimate the odds ratios. They are assumptions, and `Fit.tipping` shows which of them would matter.

    Parameters
    ----------
    unit_rate, cluster_rate
        The share of the population's units, or of its lowest clusters, that would respond. Agencies publish these as
        weighted response rates.
    unit_odds
        The odds ratio of responding, for one standard deviation of the outcome among respondents. For an outcome with
        two values, it is that of the higher against the lower. Above 1, units with high outcomes respond more often.
    cluster_odds
        The same, for one standard deviation of the responding clusters' true means.

    See Also
    --------
    Fit.tipping : Finds the odds ratios at which a conclusion changes.

    Examples
    --------
    >>> Nonresponse(unit_rate=0.8, unit_odds=1.5)
    Nonresponse(unit_rate=0.8, unit_odds=1.5)
    """

    unit_rate: float = 1
    unit_odds: float = 1
    cluster_rate: float = 1
    cluster_odds: float = 1

    def __post_init__(self) -> None:
        for stage in STAGES:
            _require_rate(f"{stage}_rate", self.rate(stage))
            _require_odds(f"{stage}_odds", self.odds(stage))
        for field in fields(self):
            object.__setattr__(self, field.name, float(getattr(self, field.name)))

    def rate(self, stage: str) -> float:
        """The response rate of the `stage` "unit" or "cluster".

        Returns
        -------
        A share.
        """
        return self.unit_rate if stage == "unit" else self.cluster_rate

    def odds(self, stage: str) -> float:
        """The odds ratio of the `stage` "unit" or "cluster".

        Returns
        -------
        A positive number.
        """
        return self.unit_odds if stage == "unit" else self.cluster_odds

    @property
    def stages(self) -> list[str]:
        """Those whose weights it changes. An odds ratio of 1, or a rate of 1, changes nothing."""
        return [stage for stage in STAGES if self.rate(stage) < 1 and self.odds(stage) != 1]

    def describe(self) -> str:
        """In words that follow "We assumed"."""
        return joined(
            [
                f"an odds ratio of responding of {self.odds(stage):.3g} for {stage}s (of which "
                f"{100 * self.rate(stage):.3g}% respond)"
                for stage in self.stages
            ]
        )

    def __repr__(self) -> str:
        return f"Nonresponse({', '.join(f'{name}={value!r}' for name, value in vars(self).items() if value != 1)})"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _require_rate(argument: str, value: Any) -> None:
    if _is_number(value) and 1 < value <= 100:
        raise InputError(f"{argument} is {value:g}, which looks like a percentage. Give the share, {value / 100:g}.")
    if not (_is_number(value) and 0 < value <= 1):
        raise InputError(
            f"{argument} is the share that responds, so it must be a number above 0 and at most 1, such as 0.85 for "
            f"that percentage, not {value!r}."
        )


def _require_odds(argument: str, value: Any) -> None:
    if not (_is_number(value) and 1 / LARGEST_ODDS <= value <= LARGEST_ODDS):
        raise InputError(
            f"{argument} is an odds ratio, so it must be a positive number from {1 / LARGEST_ODDS:g} to "
            f"{LARGEST_ODDS}, not {value!r}. 1 means that responding does not depend on the outcome. If you have its "
            "logarithm, pass the exponential of that."
        )
