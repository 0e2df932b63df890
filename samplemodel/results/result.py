"""The interface that every fitted result shares."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import ConvergenceWarning, Note, prefixed
from samplemodel.core.steps import Step
from samplemodel.report.tables import Printable
from samplemodel.survey.sample import Sample


class Result(Printable, ABC):
    """A fitted model.

    Attributes
    ----------
    method
        The label under which `compare` lists it.
    facts
        What was fitted, to which rows, and how.
    notes
        Dropped rows, assumptions, approximations and warnings.
    steps
        What was done, in the sentences of which `Analysis.methods` is made.
    """

    method: str
    title: str
    facts: dict[str, str]
    notes: tuple[Note, ...]
    steps: tuple[Step, ...] = ()

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each parameter its `estimate`, `se`, and the interval from `lower` to `upper`.

        Parameters
        ----------
        level
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """

    @property
    def converged(self) -> bool:
        return not any(note.category is ConvergenceWarning for note in self.notes)

    def draws(self, parameter: str) -> Array | None:
        """Posterior draws of a parameter; None for a design-based result.

        Parameters
        ----------
        parameter
            Its name, as `summary` prints it.

        Returns
        -------
        numpy.ndarray or None
            One value for each draw.
        """
        return None

    def shown_parts(self) -> tuple[str, Mapping[str, str], pd.DataFrame, Iterable[Note]]:
        title = f"{self.title} ({self.method}), 95% intervals" + ("" if self.converged else ": NOT CONVERGED")
        return title, self.facts, self.summary(), self.notes


def attributed_notes(results: Mapping[str, Result]) -> list[Note]:
    """Each note once, with the labels of the results that it concerns unless that is all of them."""
    concerned: dict[Note, list[str]] = {}
    for label, result in results.items():
        for note in dict.fromkeys(result.notes):
            concerned.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(results) else prefixed(f"[{', '.join(labels)}] ", note)
        for note, labels in concerned.items()
    ]


def describe(sample: Sample) -> dict[str, str]:
    """The facts that every multilevel result begins with."""
    facts = {"Formula": sample.formula.text, "Family": sample.family.name, "Data": sample.describe()}
    facts["Design"] = sample.survey.design.describe()
    if sample.plausible_values:
        facts["Plausible values"] = ", ".join(sample.plausible_values)
    elif sample.imputations:
        facts["Imputations"] = str(len(sample.imputations))
    return facts
