"""Fits several methods, calibrates and checks the sample model, and predicts."""

import secrets
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from samplemodel.analysis import extra_tables
from samplemodel.analysis.analysis import Analysis
from samplemodel.analysis.extra_tables import EXTRAS, Inputs, notes_of
from samplemodel.analysis.methods import CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL, build_model
from samplemodel.analysis.paragraph import python_call
from samplemodel.analysis.plan import Plan, make_plan
from samplemodel.core.errors import (
    ConvergenceError,
    DataWarning,
    InputError,
    Note,
    SampleModelError,
    SampleModelWarning,
    SeparationError,
    announce,
    require_fraction,
)
from samplemodel.results.comparison import Comparison
from samplemodel.results.multilevel import MultilevelResult
from samplemodel.results.result import Result
from samplemodel.survey.build import as_design, build_sample
from samplemodel.survey.design import Design
from samplemodel.survey.sample import Sample
from samplemodel.weighted.pseudo import pml

if TYPE_CHECKING:
    from samplemodel.api.fit import Fit
    from samplemodel.api.sample_model import SampleModel


def analyse(
    formula: str,
    data: Any,
    design: Design | None = None,
    *,
    methods: Sequence[str] | None = None,
    frame: Any = None,
    check: bool = True,
    sensitivity: bool = False,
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
        Clusters to predict, or a census of units, as in `Fit.predict`.
    check, sensitivity
        Whether to run these on the sample model.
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
    analysis = run_steps(
        formula,
        data,
        design,
        methods=methods,
        frame=frame,
        check=check,
        sensitivity=sensitivity,
        level=level,
        seed=seed,
        **arguments,
    )
    for error in analysis.failures.values():
        raise error
    announce(analysis.notes)
    return analysis


def run_steps(
    formula: str,
    data: Any,
    design: Design | None,
    *,
    methods: Sequence[str] | None = None,
    frame: Any = None,
    check: bool = True,
    sensitivity: bool = False,
    level: float = 0.95,
    seed: int | None = None,
    **arguments: Any,
) -> Analysis:
    """As `analyse`, but a step that fails after the input was accepted is only recorded, in `failures`."""
    require_fraction("level", level)
    seed = secrets.randbelow(2**31) if seed is None else seed
    inputs = Inputs(formula, data, as_design(design), level, arguments)
    run = _Run(inputs, make_plan(formula, methods, arguments, frame is not None))
    if not run.plan.bayesian and (frame is not None or sensitivity):
        raise InputError("Predictions and sensitivity need a Bayesian fit. Add sample-model to the methods.")
    options = {"methods": methods, "check": check, "sensitivity": sensitivity, "level": level, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SampleModelWarning)
        tables = extra_tables.requested(arguments)
        model = run.prepare(required=frame is not None or sensitivity)
        run.validate(model, frame, tables)
        fit = None if model is None else run.sample(model, seed)
        analysis = run.gather(fit, seed, python_call(formula, inputs.design, options | arguments, frame is not None))
        if fit is not None:
            run.examine(analysis, fit, check, frame, sensitivity)
        run.tabulate(analysis, tables)
    analysis.notes = list(dict.fromkeys([*analysis.comparison.notes, *run.notes]))
    return analysis


class _Run:
    """The steps of an analysis, and what they have given so far."""

    def __init__(self, inputs: Inputs, plan: Plan) -> None:
        self.inputs, self.plan = inputs, plan
        self.results: dict[str, Result] = {}
        self.posteriors: list[Fit] = []
        self.notes = list(plan.notes)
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
            if insist and (self.plan.named or not isinstance(error, SeparationError | ConvergenceError)):
                raise
            self.refusals.append(error)
            self.notes.append(Note(f"{label} is left out. {error}", DataWarning, "run.method-left-out"))

    def prepare(self, required: bool) -> "SampleModel | None":
        """Build the sample model and run the design-based methods, which validates the data."""
        given, plan, model = (self.inputs.formula, self.inputs.data, self.inputs.design), self.plan, None
        if plan.bayesian:
            with self.optional(SAMPLE_MODEL, required or plan.insists_on(SAMPLE_MODEL)):
                model = build_model(*given, plan.fitting)
        for label in plan.methods:
            method = METHODS[label]
            if method.estimator is not None:
                with self.optional(label, plan.insists_on(label)), self._converging(label):
                    self.results[label] = method.estimator(*given, **method.taken(plan.fitting))
        if model is None and not self.results:
            raise [*self.refusals, *self.failures.values()][0]
        return model

    @contextmanager
    def _converging(self, label: str) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if not self.plan.named:
                raise
            self.failures[label] = error

    def validate(self, model: "SampleModel | None", frame: Any, tables: Sequence[str]) -> None:
        """Find a fault of the frame or of a requested table now, and not after a long wait."""
        if model is not None and frame is not None:
            from samplemodel.areas.request import read_request

            read_request(model.specs[0], frame, **self.plan.predicting)
        for result in list(self.results.values())[:1]:
            for name in tables:
                if name in extra_tables.FROM_USERS_TEXT and isinstance(result, MultilevelResult):
                    EXTRAS[name].make(result, self.inputs)

    def sample(self, model: "SampleModel", seed: int) -> "Fit | None":
        """Run the Bayesian methods. Returns the sample model's fit, or the ignorable one's if that is all."""
        settings: dict[str, Any] = self.plan.sampling | {"seed": seed}
        wanted, fit = self.plan.bayesian, None
        if wanted != [IGNORABLE]:
            with self._sampling(SAMPLE_MODEL):
                fit = self.results[SAMPLE_MODEL] = model.fit(**settings)
                self.posteriors.append(fit)
        if fit is not None and CALIBRATED in wanted:
            with self.step(CALIBRATED), self.optional(CALIBRATED, self.plan.named):
                self.results[CALIBRATED] = fit.calibrated()
        if IGNORABLE in wanted:
            with self._sampling(IGNORABLE):
                ignorable = self.results[IGNORABLE] = model.ignorable().fit(**settings)
                self.posteriors.append(ignorable)
                fit = ignorable if wanted == [IGNORABLE] else fit
        return fit

    @contextmanager
    def _sampling(self, label: str) -> Iterator[None]:
        with self.step(label):
            yield
        if isinstance(error := self.failures.get(label), InputError):
            raise error  # The sampler's settings are wrong, and it has not started.

    def gather(self, fit: "Fit | None", seed: int, command: str) -> Analysis:
        results = {label: self.results[label] for label in self.plan.methods if label in self.results} or self.results
        if not results:
            raise next(iter(self.failures.values()))
        sound = sorted(results, key=lambda label: (label == IGNORABLE, list(METHODS).index(label)))
        analysis = Analysis(
            comparison=Comparison(results, self.inputs.level),
            answer=results[sound[0]],
            sample=self._sample([results[label] for label in sound]),
            seed=seed,
            command=command,
            fit=fit,
            posteriors=self.posteriors,
            failures=self.failures,
        )
        analysis.ignoring = results.get(IGNORABLE) or self._unweighted(analysis)
        return analysis

    def _sample(self, results: Sequence[Result]) -> Sample:
        """The rows and the design behind the answer. A user's own kind of result may not keep them."""
        for result in results:
            if isinstance(result, MultilevelResult):
                return result.sample
        given = self.inputs.among("family", "plausible_values", "imputation")
        return build_sample(self.inputs.formula, self.inputs.data, self.inputs.design, **given)

    def _unweighted(self, analysis: Analysis) -> Result | None:
        """Plain maximum likelihood on the same rows, to show what the design changed."""
        if self.inputs.arguments.get("transform"):
            return None
        try:
            given = self.inputs.among("family", "points")
            return pml(self.inputs.formula, analysis.sample.source, Design(), **given)
        except SampleModelError:
            return None

    def examine(self, analysis: Analysis, fit: "Fit", check: bool, frame: Any, sensitivity: bool) -> None:
        level, progress, notes = self.inputs.level, self.plan.sampling.get("progress", True), list[Note]()
        if check and self.plan.bayesian != [IGNORABLE]:
            with self.step("the checks"):
                analysis.checks = fit.check()
                notes += analysis.checks.notes
        if frame is not None:
            with self.step("the predictions"):
                analysis.predictions = fit.predict(frame, level=level, progress=progress, **self.plan.predicting)
                notes += analysis.predictions.notes
                with self.optional("The comparison with direct estimates", insist=False):
                    analysis.area_diagnostics = analysis.predictions.diagnostics()
                    notes += analysis.area_diagnostics.notes
        if sensitivity:
            with self.step("the sensitivity analysis"):
                analysis.sensitivity = fit.sensitivity(level, progress)
                notes += analysis.sensitivity.notes
        self.notes += [note for note in notes if note not in fit.notes]

    def tabulate(self, analysis: Analysis, names: Sequence[str]) -> None:
        for name in names:
            with self.step(f"the table {name}"):
                if not isinstance(analysis.answer, MultilevelResult):
                    raise InputError(f"{analysis.answer_label} gives no table of {name}. Add pml to the methods.")
                table = analysis.tables[name] = EXTRAS[name].make(analysis.answer, self.inputs)
                self.notes += [note for note in notes_of(table) if note.category and note not in analysis.answer.notes]
