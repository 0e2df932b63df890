"""Finds how strongly nonresponse would have to depend on the outcome to change a conclusion."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.errors import (
    ApproximationWarning,
    ConvergenceError,
    InputError,
    Note,
    announce,
    listing,
    quietly,
    require_fraction,
    suggestion,
)
from samplemodel.core.steps import joined
from samplemodel.model.calibration.result import calibrate
from samplemodel.model.fitted import Fitted
from samplemodel.report import tipping_plot
from samplemodel.report.tables import Printable
from samplemodel.survey.nonresponse import STAGES, Nonresponse
from samplemodel.survey.sample import Sample

# The table of `estimate`, `se`, `lower` and `upper` that an assumption gives.
Answer = Callable[[Nonresponse], pd.DataFrame]

_STEPS = 6
_ODDS = 10 ** (np.arange(-_STEPS, _STEPS + 1) / _STEPS)
_COLUMNS = ["estimate", "se", "lower", "upper"]
# A tipping point is refined until the interval's end is within this many standard errors of the value.
_TOLERANCE, _MOST_REFINEMENTS = 0.02, 8
_MUCH_WIDER = 3


class Tipping(Printable):
    """The result of `Fit.tipping`. It prints its table, with a sentence for a paper.

    Parameters
    ----------
    answer, sample, assumed, level, subject, start
        What `Fit.tipping` or `small_areas` found and was given. Call those, and not this class.

    Attributes
    ----------
    table
        For each `stage` and `parameter`, the nearest odds ratios `below` and `above` 1 at which an end of the
        calibrated interval crosses the value. NaN means that none from 1/10 to 10 does. For the national figures
        of `small_areas`, they are the nearest to the design's own odds ratio.
    curves
        The `estimate`, `se`, `lower` and `upper` of each at every `odds` ratio that was tried.
    values
        The value with which each parameter is compared.
    yardstick
        For each stage, the odds ratio at which responding would depend on the outcome as strongly as the inclusion
        probabilities do. It is NaN if the stage's weights do not vary.
    notes
        Any warnings.
    """

    def __init__(
        self,
        answer: Answer,
        sample: Sample,
        assumed: Nonresponse,
        values: pd.Series,
        level: float,
        subject: str | None,
        notes: Sequence[Note] = (),
        start: Nonresponse | None = None,
    ) -> None:
        self._answer, self._sample, self._assumed, self._level, self._subject = answer, sample, assumed, level, subject
        self._known: dict[Nonresponse, pd.DataFrame] = {}
        self._failed: set[str] = set()
        self.values, self._stages = values, [stage for stage in STAGES if assumed.rate(stage) < 1]
        tried = {stage: {float(odds): self._at(**{stage: odds}) for odds in _ODDS} for stage in self._stages}
        rows = []
        for stage, name in itertools.product(self._stages, values.index):
            first = start.odds(stage) if start else 1.0
            sides = [first, *_ODDS[first > _ODDS][::-1]], [first, *_ODDS[first < _ODDS]]
            rows.append((stage, name, *(self._crossing(stage, name, side, tried[stage]) for side in sides)))
        self.table = pd.DataFrame(rows, columns=["stage", "parameter", "below", "above"])
        tables = {(stage, odds): tried[stage][odds] for stage in self._stages for odds in sorted(tried[stage])}
        self.curves = _stacked(tables, ["stage", "odds"])
        given = sample.as_given
        slopes = given.respondents(given.responses[:, 0]).weights_slopes()
        # The log of the probability of responding has the slope γ (1 - rate).
        log_odds = {stage: np.clip(slopes[stage] / (1 - assumed.rate(stage)), -20, 20) for stage in self._stages}
        self.yardstick = np.exp(pd.Series(log_odds, dtype=float))
        self.notes = (*notes, *self._failure_notes())

    def _at(self, **odds: float) -> pd.DataFrame:
        """The answer at these stages' odds ratios. Another stage keeps the design's own."""
        assumed = replace(self._assumed, **{f"{stage}_odds": value for stage, value in odds.items()})
        if assumed not in self._known:
            try:
                with quietly():
                    self._known[assumed] = self._answer(assumed).loc[self.values.index, _COLUMNS]
            except ConvergenceError:
                self._failed |= set(odds)
                self._known[assumed] = pd.DataFrame(np.nan, self.values.index, _COLUMNS)
        return self._known[assumed]

    def _crossing(self, stage: str, name: str, outwards: Iterable[float], tried: dict[float, pd.DataFrame]) -> float:
        """The first crossing along these odds ratios. Those at which it is refined are added to `tried`."""

        def miss(odds: float, end: str) -> float:
            row = tried.setdefault(float(odds), self._at(**{stage: odds})).loc[name]
            return float((row[end] - self.values[name]) / row["se"]) if row["se"] > 0 else np.nan

        for near, far in itertools.pairwise(outwards):
            crossed = [end for end in ("lower", "upper") if miss(near, end) * miss(far, end) <= 0]
            if crossed:
                end = min(crossed, key=lambda end: abs(miss(near, end)))
                return _root(lambda odds, end=end: miss(odds, end), near, far)  # type: ignore[misc]
        return np.nan

    def _failure_notes(self) -> list[Note]:
        text = "No estimate could be made at some odds ratios for {}s, so a tipping point may be missed."
        return [Note(text.format(stage), ApproximationWarning, "tipping.gaps") for stage in sorted(self._failed)]

    @cached_property
    def surface(self) -> pd.DataFrame:
        """As `curves`, on a grid of `unit_odds` and `cluster_odds` together. It is computed when first asked for."""
        if len(self._stages) < 2:
            raise InputError("A surface needs nonresponse at two stages. Give both unit_rate and cluster_rate.")
        grid = itertools.product(_ODDS[::3], repeat=2)
        tables = {(unit, cluster): self._at(unit=unit, cluster=cluster) for unit, cluster in grid}
        return _stacked(tables, ["unit_odds", "cluster_odds"])

    def plot(self, parameters: Sequence[str] | None = None) -> Any:
        """Each estimate and its interval against the odds ratio and, for two stages, a contour of both.

        Parameters
        ----------
        parameters
            Those to draw. By default the first twelve.

        Returns
        -------
        matplotlib.figure.Figure
            With a row for each parameter.
        """
        names = [parameters] if isinstance(parameters, str) else list(parameters or self.values.index[:12])
        _require_among(names, self.values.index, "parameters")
        surface = self.surface if len(self._stages) > 1 else None
        return tipping_plot.draw(self.curves, self.table, surface, self.values[names], self.yardstick, self._level)

    @property
    def sentences(self) -> str:
        """What was found, in words for a paper."""
        return self.in_words(str)

    def in_words(self, written: Callable[[Any], str]) -> str:
        """`sentences`, with each parameter's name as `written` gives it.

        Returns
        -------
        The text.
        """
        return " ".join([self._method(written), *(self._finding(stage, written) for stage in self._stages)])

    def _method(self, written: Callable[[Any], str]) -> str:
        own = [f"{value:g} for {written(name)}" for name, value in self.values.items() if value]
        crossed = (
            f"{self.values.iloc[0]:g}"
            if self.values.nunique() == 1
            else joined([*own, "otherwise 0"][: len(self.values)])
        )
        two_values = self._sample.family.has_trials or len(np.unique(self._sample.responses)) == 2
        steps = {
            "unit": "the higher outcome against the lower" if two_values else "one standard deviation of the outcome",
            "cluster": "one standard deviation of the clusters' true means",
        }
        varied = " and then for ".join(steps[stage] for stage in self._stages)
        return (
            "To judge nonresponse that the weights may have missed, we varied the odds ratio of responding from 1/10 "
            f"to 10, for {varied}, and asked when an end of a calibrated "
            f"{100 * self._level:g}% interval would cross {self._subject or crossed}."
        )

    def _finding(self, stage: str, written: Callable[[Any], str]) -> str:
        rows = self.table[self.table["stage"] == stage].set_index("parameter")[["below", "above"]]
        tipped = [
            f"{written(name)} (at {' or '.join(f'{odds:.3g}' for odds in row.dropna())})"
            for name, row in rows.dropna(how="all").iterrows()
        ]
        rest = ", and for nothing else" * (len(tipped) < len(rows) and stage not in self._failed)
        found = f"that happens for {joined(tipped)}{rest}" if tipped else "that does not happen"
        found += " among the odds ratios at which an estimate could be made" * (stage in self._failed)
        text = f"If {100 * self._assumed.rate(stage):.3g}% of {stage}s respond, {found}."
        # A conclusion may also survive because its interval has become useless.
        for name, curve in self.curves[self.curves["stage"] == stage].groupby("parameter", sort=False):
            if rows.loc[name].isna().any() and curve["se"].max() > _MUCH_WIDER * curve["se"].min():
                ends = f"from {curve['estimate'].min():.4g} to {curve['estimate'].max():.4g}"
                text += f" The estimate of {written(name)} runs {ends}, and its interval grows more than threefold."
        if np.isnan(odds := self.yardstick[stage]):
            return text
        size = "below 0.01" if odds < 0.01 else "above 100" if odds > 100 else f"of {odds:.3g}"
        return f"{text} For comparison, the {stage} weights go with the outcome as an odds ratio {size} would."

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note | str]]:
        cells = {side: self.table[side].map("{:.3g}".format).replace("nan", "none") for side in ("below", "above")}
        title = "Odds ratios of responding at which a conclusion changes"
        return title, {}, self.table.assign(**cells), [self.sentences, *self.notes]


def _stacked(tables: Mapping[tuple[Any, Any], pd.DataFrame], names: list[str]) -> pd.DataFrame:
    return pd.concat(tables, names=[*names, "parameter"]).reset_index()


def _root(miss: Callable[[float], float], near: float, far: float) -> float:
    """By false position on the log scale, between odds ratios at which `miss` has opposite signs."""
    for _ in range(_MOST_REFINEMENTS):
        odds = near * (far / near) ** (miss(near) / ((miss(near) - miss(far)) or 1))
        if not abs(miss(odds)) > _TOLERANCE:
            break
        near, far = (odds, far) if miss(odds) * miss(near) > 0 else (near, odds)
    return float(odds)


def _require_among(names: Iterable[str], known: Sequence[str] | pd.Index, argument: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{argument} names {unknown[0]!r}.{suggestion(unknown[0], known)} There are {listing(known, 20)}."
        )


def read_rates(own: Nonresponse | None, unit_rate: float | None, cluster_rate: float | None) -> Nonresponse:
    """The design's `own` nonresponse, with any rates that were given in place of its."""
    given = {"unit_rate": unit_rate, "cluster_rate": cluster_rate}
    return replace(own or Nonresponse(), **{name: rate for name, rate in given.items() if rate is not None})


def tipping(
    fit: Fitted, assumed: Nonresponse, value: float | Mapping[str, float], contrasts: Any, level: float
) -> Tipping:
    """Of the calibrated coefficients, the `contrasts`, and any other parameter that `value` names."""
    require_fraction("level", level)
    if assumed.unit_rate == assumed.cluster_rate == 1:
        raise InputError(
            "Tipping points need a response rate below 1, as in unit_rate=0.85 or cluster_rate=0.7. If all respond, "
            "no odds ratio changes anything."
        )
    named = dict(value) if isinstance(value, Mapping) else {}
    if not all(isinstance(each, Real) and np.isfinite(float(each)) for each in named.values() or [value]):
        raise InputError(f"value must be a number, or a mapping of parameters to numbers, not {value!r}.")

    def answer(nonresponse: Nonresponse | None) -> pd.DataFrame:
        calibrated = calibrate(fit.assuming(nonresponse))
        tables = [calibrated.summary(level), *([] if contrasts is None else [calibrated.contrast(contrasts, level)])]
        table = pd.concat([pd.DataFrame(each) for each in tables])
        return table[~table.index.duplicated()]

    with quietly():
        base = calibrate(fit)
        extra = [] if contrasts is None else list(base.contrast(contrasts, level).index)
    _require_among(named, [*fit.sample.parameters, *extra], "value")
    names = list(dict.fromkeys([*fit.sample.parameter_table.named("coefficient", "cut"), *extra, *named]))
    values = pd.Series([named.get(name, 0.0) if named else value for name in names], names, dtype=float)
    result = Tipping(answer, fit.sample, assumed, values, level, None, [n for n in base.notes if n.category])
    announce(note for note in result.notes if note not in fit.notes)
    return result
