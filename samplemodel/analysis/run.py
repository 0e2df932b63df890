"""Fits several methods, calibrates and checks the sample model, and predicts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from samplemodel.analysis import extra_tables
from samplemodel.analysis.analysis import Analysis
from samplemodel.analysis.extra_tables import EXTRAS, notes_of
from samplemodel.analysis.methods import BAYESIAN, CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL, build_model
from samplemodel.analysis.request import Request, read_request
from samplemodel.api.fit import Fit
from samplemodel.api.loading import saved_fit_of
from samplemodel.api.sample_model import SampleModel
from samplemodel.areas.target import Target, read_target
from samplemodel.areas.unit_level import predict
from samplemodel.core.errors import (
    ConvergenceError,
    DataWarning,
    InputError,
    Note,
    SampleModelError,
    SeparationError,
    announce,
    quietly,
)
from samplemodel.model.calibration.result import Calibrated
from samplemodel.model.tipping import tipping
from samplemodel.results.comparison import Comparison
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.results.result import Result
from samplemodel.survey.build import build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.sample import Sample
from samplemodel.weighted.pseudo import pml


def analyse(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    methods: Sequence[str] | None = None,
    frame: Any = None,
    check: bool = True,
    sensitivity: bool = False,
    unit_rate: float | None = None,
    cluster_rate: float | None = None,
    value: float | Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: int | None = None,
    **arguments: Any,
) -> Analysis:
    """Fit a model by several methods, and report the answer to publish. This is what `samplemodel fit` does.

    Parameters
    ----------
    formula, data, design
        As in `SampleModel`.
    methods
        Of "calibrated", "sample-model", "ignorable", "cml", "pw", "pml", "el", "pairwise" and "wee". By default the
        first three with `pw` and `el`, or with `pml` where those do not apply.
    frame
        Clusters to predict, or a census of units, as in `Fit.predict`. The predictions are calibrated if the methods
        include "calibrated", as they do by default.
    check, sensitivity
        Whether to run these on the sample model. With a frame, the sensitivity analysis covers the predictions too.
    unit_rate, cluster_rate, value
        As in `Fit.tipping`. With a response rate, the report has tipping points for the coefficients and `contrasts`.
    level
        Of the intervals.
    seed
        By default a new one, which the report shows.
    **arguments
        Keyword arguments of the estimators, of `SampleModel`, of its `fit` and of `Fit.predict`. Each goes wherever
        it is known. With a frame, `units` is the frame's column, and `wee_units` is the `units` of `wee`.
        Further tables of the answer come from `contrasts` (expressions), `tests` (hypotheses), `marginal_means`
        (a covariate, with `at` and `covariates`), and `tables`, a list of "coefficients", "ratios", "icc", "r2",
        "marginal_effects", "cluster_effects", "fitted", "direct" and "splits".

    Returns
    -------
    Analysis
        It prints the report, and `save` writes its files. The data and the frame are validated before any sampling.

    See Also
    --------
    analyse_each : The same for each country of a file.
    small_areas : The whole job for small-area estimates.

    Examples
    --------
    >>> import numpy as np
    >>> from samplemodel import Design, analyse, simulate
    >>> rng = np.random.default_rng(1)
    >>> data = simulate.school_sample(simulate.school_population(rng), rng)
    >>> design = Design(cluster_prob="cluster_prob", unit_prob="unit_prob")
    >>> analysis = analyse("score ~ sex + (1 | school)", data, design, methods=["pw", "wee"], tables=["icc"])
    >>> analysis.answer.method, list(analysis.tables)
    ('pw', ['icc'])
    """
    given = {"methods": methods, "frame": frame, "check": check, "sensitivity": sensitivity, "level": level}
    given |= {"unit_rate": unit_rate, "cluster_rate": cluster_rate, "value": value}
    analysis = run_steps(formula, data, design, seed=seed, **given, **arguments)
    for error in analysis.failures.values():
        raise error
    announce(analysis.notes)
    return analysis


def run_steps(formula: str, data: Any, design: Design | None, **arguments: Any) -> Analysis:
    """As `analyse`, but a step that fails after the input was accepted is only recorded, in `failures`."""
    return run_request(read_request(formula, data, design, **arguments), {})


def run_request(request: Request, saved: Mapping[str, Path]) -> Analysis:
    """`saved` has, by their methods' labels, the files of any posteriors that this same request gave before."""
    with quietly():
        tables, run = extra_tables.requested(request), _Run(request, saved)
        model, frame = run.prepare(), request.frame
        target = read_target(model, frame, request.question) if model and frame is not None else None
        run.validate(tables)
        fit = None if model is None else run.sample_from(model)
        if fit is not None and fit.outcome_transform is not None:
            run.weigh(fit.sample_on_model_scale, fit.outcome_transform.name)
        analysis = run.gather(fit)
        if fit is not None:
            run.examine(analysis, fit, target)
        run.tabulate(analysis, tables)
    analysis.notes = list(dict.fromkeys([*analysis.comparison.notes, *run.notes]))
    return analysis


class _Run:
    """The steps of an analysis, and what they have given so far. All of them work from one `sample`."""

    def __init__(self, request: Request, saved: Mapping[str, Path]) -> None:
        given = request.among("family", "plausible_values", "imputation")
        self.request, self.sample = request, build_sample(request.formula, request.data, request.design, **given)
        self.saved = saved
        self.results: dict[str, Result] = {}
        self.posteriors: dict[str, Fit] = {}
        self.notes = list(request.notes)
        self.failures: dict[str, Exception] = {}
        self.refusals: list[SampleModelError] = []

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Whatever goes wrong in one step, a fault of ours included, must not cost the results of the others."""
        try:
            yield
        except Exception as error:
            self.failures[name] = error

    @contextmanager
    def optional(self, label: str, insist: bool) -> Iterator[None]:
        """A default method that cannot fit these data is left out. One that the user asked for stops the run."""
        try:
            yield
        except SampleModelError as error:
            # No other argument would mend these two, so only naming the method makes them fatal.
            if insist and (self.request.named or not isinstance(error, SeparationError | ConvergenceError)):
                raise
            self.refusals.append(error)
            self.notes.append(Note(f"{label} is left out. {error}", DataWarning, "run.method-left-out"))

    def prepare(self) -> SampleModel | None:
        """Build the sample model and run the design-based methods, unless those must wait for its transform."""
        request, model = self.request, None
        if request.bayesian:
            required = request.frame is not None or request.sensitivity or request.insists_on(SAMPLE_MODEL)
            required = required or request.rates is not None
            with self.optional(SAMPLE_MODEL, required):
                model = build_model(request.formula, self.sample, request.design, request.options)
        if not request.options.get("transform"):
            self.weigh(self.sample)
        if model is None and not self.results:
            raise [*self.refusals, *self.failures.values()][0]
        return model

    def weigh(self, sample: Sample, scale: str | None = None) -> None:
        """Run the design-based methods. With a `scale`, the sample's outcome is already on it."""
        request = self.request
        for label in (label for label in request.methods if label not in BAYESIAN):
            method = METHODS[label]
            assert method.estimator is not None
            if len(sample.parameters) > (method.most_parameters or np.inf) and not request.insists_on(label):
                text = (
                    f"{label} is left out: with {len(sample.parameters)} parameters it would take far longer than the "
                    "rest. Name it in the methods to run it."
                )
                self.notes.append(Note(text, code="run.method-left-out"))
                continue
            data, options = sample if method.is_builtin else request.data, method.taken(request.options)
            # After the sampling, a refusal must not cost the fit.
            with self.optional(label, request.insists_on(label) and not scale), self._converging(label):
                result = method.estimator(request.formula, data, request.design, **options)
                self.results[label] = _on_scale(result, sample, scale) if scale else result

    @contextmanager
    def _converging(self, label: str) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if not self.request.named:
                raise
            self.failures[label] = error

    def validate(self, tables: Sequence[str]) -> None:
        """Find a fault of a requested table now, and not after a long wait."""
        for result in list(self.results.values())[:1]:
            for name in tables:
                if name in extra_tables.FROM_USERS_TEXT and isinstance(result, MultilevelResult):
                    EXTRAS[name].make(result, self.request)

    def sample_from(self, model: SampleModel) -> Fit | None:
        """Run the Bayesian methods. Returns the sample model's fit, or the ignorable one's if that is all."""
        wanted, fit = self.request.bayesian, None
        if wanted != [IGNORABLE]:
            with self._sampling(SAMPLE_MODEL):
                fit = self._fit(SAMPLE_MODEL, model)
        if fit is not None and CALIBRATED in wanted:
            with self.step(CALIBRATED), self.optional(CALIBRATED, self.request.named):
                self.results[CALIBRATED] = fit.calibrated()
        if IGNORABLE in wanted:
            with self._sampling(IGNORABLE):
                ignorable = self._fit(IGNORABLE, model.ignorable())
                fit = ignorable if wanted == [IGNORABLE] else fit
        return fit

    def _fit(self, label: str, model: SampleModel) -> Fit:
        fit = saved_fit_of(model, self.saved[label]) if label in self.saved else model.fit(**self.request.sampler)
        self.results[label] = self.posteriors[label] = fit
        return fit

    @contextmanager
    def _sampling(self, label: str) -> Iterator[None]:
        with self.step(label):
            yield
        if isinstance(error := self.failures.get(label), InputError):
            raise error  # The sampler's settings are wrong, and it has not started.

    def gather(self, fit: Fit | None) -> Analysis:
        request = self.request
        results = {label: self.results[label] for label in request.methods if label in self.results} or self.results
        if not results:
            raise next(iter(self.failures.values()))
        if isinstance(calibrated := results.get(CALIBRATED), Calibrated) and calibrated.overrules:
            results = {SAMPLE_MODEL: self.results[SAMPLE_MODEL]} | results
            answer = results[SAMPLE_MODEL]
        else:
            answer = results[min(results, key=lambda label: (label == IGNORABLE, list(METHODS).index(label)))]
        sample = answer.sample if isinstance(answer, MultilevelResult) else self.sample
        return Analysis(
            comparison=Comparison(results, request.level),
            answer=answer,
            sample=sample,
            seed=request.sampler["seed"],
            command=request.call,
            ignoring=results.get(IGNORABLE) or self._unweighted(sample),
            fit=fit,
            posteriors=list(self.posteriors.values()),
            failures=self.failures,
            columns=request.question.survey_columns,
        )

    def _unweighted(self, sample: Sample) -> Result | None:
        """Plain maximum likelihood on the same rows, to show what the design changed."""
        if not self.request.options.get("transform"):
            with suppress(SampleModelError):
                return pml(self.request.formula, sample, Design(), **self.request.among("family", "points"))
        return None

    def examine(self, analysis: Analysis, fit: Fit, target: Target | None) -> None:
        request, notes = self.request, list[Note]()
        progress = request.sampler.get("progress", True)
        if request.check and request.bayesian != [IGNORABLE]:
            with self.step("the checks"):
                analysis.checks = fit.check()
                notes += analysis.checks.notes
        if target is not None:
            with self.step("the predictions"):
                if fit.method == IGNORABLE:  # The frame's sizes were read for the selection model.
                    target = read_target(fit.model, request.frame, request.question)
                analysis.predictions = predict(
                    fit, [target], CALIBRATED in request.methods, request.level, None, None, progress
                )[0]
                notes += analysis.predictions.notes
                with self.optional("The comparison with direct estimates", insist=False):
                    analysis.area_diagnostics = analysis.predictions.diagnostics()
                    notes += analysis.area_diagnostics.notes
        if request.sensitivity:
            with self.step("the sensitivity analysis"):
                question = {} if target is None else vars(request.question)
                analysis.sensitivity = fit.sensitivity(request.level, progress, frame=request.frame, **question)
                notes += analysis.sensitivity.notes
        if request.rates:
            with self.step("the tipping points"):
                analysis.tipping = tipping(fit, request.rates, request.value, request.tables.contrasts, request.level)
                notes += [note for note in analysis.tipping.notes if note.scope == "tipping"]
        self.notes += [note for note in notes if note not in fit.notes and note.text != analysis.overruled]

    def tabulate(self, analysis: Analysis, names: Sequence[str]) -> None:
        for name in names:
            with self.step(f"the table {name}"):
                if not isinstance(analysis.answer, MultilevelResult):
                    raise InputError(f"{analysis.answer_label} gives no table of {name}. Add pml to the methods.")
                table = analysis.tables[name] = EXTRAS[name].make(analysis.answer, self.request)
                self.notes += [note for note in notes_of(table) if note.category and note not in analysis.answer.notes]


def _on_scale(result: Result, sample: Sample, scale: str) -> Result:
    """Says that a design-based result is for the transformed outcome."""
    if not isinstance(result, MultilevelResult) or not np.array_equal(result.sample.y, sample.y):
        raise InputError("It drops rows that the sample model keeps, so it cannot share that model's transform.")
    text = f"The design-based methods were fitted to the outcome on the sample model's {scale} scale, taken as known."
    result.notes = (*result.notes, Note(text, code="run.transformed-scale"))
    return result
