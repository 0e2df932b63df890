"""From a survey, and a census or a table of areas, to estimates for every area."""

import inspect
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from samplemodel.analysis.areas.area_level import by_areas, suits_areas
from samplemodel.analysis.areas.choice import Indicators
from samplemodel.analysis.areas.job import Order
from samplemodel.analysis.areas.result import SmallAreas
from samplemodel.analysis.areas.unit_level import by_units
from samplemodel.analysis.methods import METHODS, SAMPLE_MODEL
from samplemodel.analysis.request import asked_rates, fields_of, python_call
from samplemodel.api.fay_herriot import fay_herriot
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.core.errors import (
    InputError,
    announce,
    quietly,
    require_choice,
    require_count,
    require_fraction,
    suggestion,
)
from samplemodel.population.question import Quantity, Question, Threshold, listed
from samplemodel.survey.design import Design, as_design
from samplemodel.survey.formula import with_areas

_DRAWS = 1000


def small_areas(
    formula: str,
    data: Any,
    design: Design | None = None,
    frame: Any = None,
    *,
    indicators: Sequence[Quantity] | None = None,
    threshold: Threshold = None,
    probability: float | None = None,
    model: str = "auto",
    boundaries: Any = None,
    boundary_id: str | None = None,
    context: bool = True,
    max_cv: float = 0.2,
    unit_rate: float | None = None,
    cluster_rate: float | None = None,
    level: float = 0.95,
    draws: int = _DRAWS,
    seed: int | None = None,
    progress: bool = True,
    **arguments: Any,
) -> SmallAreas:
    """Estimate indicators for every area, from a survey and a census or a table of areas. `samplemodel areas` does it.

    With a census it learns the shape of a continuous outcome (`transform="rank"`), gives each area a residual spread of
    its own (`sigma=`), and calibrates the predictions against the weighted sample. With covariates that are known only
    for whole areas, it makes the direct estimates and fits `fay_herriot` to them.

    Parameters
    ----------
    formula, data, design
        As in `SampleModel`. With `variance=`, `data` is a table of direct estimates, as in `fay_herriot`.
    frame
        The census, with a row for each unit; or a row for each cluster or area, as in `Fit.predict`.
    indicators
        Of the values that `Fit.predict` takes as `quantity`. By default the mean; with a threshold the share and the
        gap; and from a census the Gini coefficient and the median, as far as they suit the outcome.
    threshold, probability
        As in `Fit.predict`, for the indicators that take them.
    model
        "unit" or "area". By default "area" if the frame has one row an area, and covariates that the survey lacks.
    boundaries, boundary_id
        The arguments of `Prediction.map`. The report then has maps, and `save` writes a GeoJSON file.
    context
        Whether terms may be added to the formula: the columns of `by`, and where they explain the clusters' effects,
        the frame's cluster means of the covariates and the log of the clusters' numbers of units.
    max_cv
        An estimate counts as reliable if its coefficient of variation is at most this.
    unit_rate, cluster_rate
        As in `Fit.tipping`. With a response rate, the report says at which odds ratios of responding the intervals of
        the national figures would exclude those that it gives.
    level
        Of the intervals.
    draws
        Of the predictions.
    seed
        By default a new one, which the report shows.
    progress
        Whether to show progress bars.
    **arguments
        Keyword arguments of `SampleModel`, of its `fit`, of `Fit.predict` and of `fay_herriot`, such as `neighbours`.
        Each overrides the choice made here, so `transform=None` and `sigma=None` give the plain normal model.

    Returns
    -------
    SmallAreas
        A `Prediction` for each indicator. It prints the report, and `save` writes its files.

    See Also
    --------
    Fit.predict : One indicator from a model of your own choice.
    fay_herriot : The area-level model, for direct estimates that are already made.
    direct : Estimates from the survey alone.

    References
    ----------
    Pfeffermann, D., Moura, F. A. S. and Silva, P. L. N. (2006). Multi-level modelling under informative sampling.
    *Biometrika*, 93, 943–959.

    Kowal, D. R. and Wu, B. (2025). Monte Carlo inference for semiparametric Bayesian regression. *Journal of the
    American Statistical Association*, 120, 1063–1076.

    Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an application of James-Stein procedures
    to census data. *Journal of the American Statistical Association*, 74, 269–277.

    Examples
    --------
    >>> from samplemodel import Design, small_areas
    >>> from samplemodel.simulate import poverty_files
    >>> survey, census = poverty_files()
    >>> design = Design(cluster_weight={"village": "village_weight"}, unit_weight="household_weight")
    >>> formula = "income ~ schooling + people + (1 | district/village)"
    >>> areas = small_areas(
    ...     formula, survey, design, census, indicators=["mean", "share"], threshold=6000, by="district", seed=1,
    ...     draws=200, progress=False,
    ... )
    >>> list(areas), len(areas["share"])
    (['mean', 'share'], 40)
    """
    if frame is None and hasattr(arguments.get("census"), "columns"):
        frame = arguments.pop("census")  # As an argument of `predict` it is only true or false.
    from_table = "variance" in arguments
    if frame is None and not from_table:
        raise InputError(
            "small_areas needs the census or frame to predict, as in small_areas(formula, survey, design, census)."
        )
    require_choice("model", model, ("auto", "area") if from_table else ("auto", "unit", "area"))
    if boundary_id is not None and boundaries is None:
        raise InputError("boundary_id names a column of the boundaries. Give boundaries= too.")
    require_fraction("level", level)
    require_fraction("max_cv", max_cv)
    require_count("draws", draws, 10)
    seed = secrets.randbelow(2**31) if seed is None else seed
    named = {"indicators": indicators, "threshold": threshold, "probability": probability}
    named |= {"unit_rate": unit_rate, "cluster_rate": cluster_rate, "model": None if model == "auto" else model}
    named |= {"boundaries": boundaries, "boundary_id": boundary_id}
    shown = {name: value for name, value in named.items() if value is not None}
    shown |= {"context": context, "max_cv": max_cv, "level": level, "draws": draws, "seed": seed}
    command = python_call("small_areas", formula, as_design(design), shown | arguments, frame is not None)

    _require_known(arguments)
    design, asked = as_design(design, arguments.get("replication")), fields_of(Question, arguments)
    formula = with_areas(formula, arguments.pop("area", None) or asked.get("by"))
    if (rates := asked_rates(design, unit_rate, cluster_rate)) and asked.get("benchmark") is not None:
        raise InputError("A benchmark fixes the national figure, so it has no tipping points. Drop it, or the rates.")
    if (quantity := asked.pop("quantity", None)) is not None and indicators is not None:
        raise InputError("indicators and quantity both say what to estimate. Give only indicators.")
    request = Indicators(
        listed(quantity if indicators is None else indicators), threshold, probability, Question(**asked)
    )
    order = Order(
        formula,
        data,
        design,
        frame,
        request,
        context,
        rates,
        boundaries,
        boundary_id,
        level,
        draws,
        seed,
        progress,
        arguments,
    )
    with quietly():
        of_areas = from_table or model == "area" or (model == "auto" and suits_areas(order))
        result = SmallAreas(by_areas(order) if of_areas else by_units(order), level, max_cv, seed, command)
    announce(result.notes)
    return result


def _require_known(arguments: Mapping[str, Any]) -> None:
    known = [
        *METHODS[SAMPLE_MODEL].arguments,
        "replication",
        *list(inspect.signature(fay_herriot).parameters)[2:],
        *(f.name for kind in (Question, Settings) for f in fields(kind)),
    ]
    if unknown := [name for name in arguments if name not in known]:
        offered = [*known, *inspect.signature(small_areas).parameters]
        raise InputError(f"small_areas has no argument {unknown[0]!r}.{suggestion(unknown[0], offered)}")
