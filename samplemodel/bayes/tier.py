"""The levels of a sample model, each with its selection model, and the stages of selection."""

from dataclasses import dataclass

from samplemodel.bayes.population import Guide, Population
from samplemodel.bayes.selection.base import ClusterSelection, SelectionModel
from samplemodel.survey.level import Level


@dataclass(frozen=True, eq=False)
class Tier:
    """One level of clusters. `population` sees it as the lowest, so a selection model works alike at every level.

    `prefix` keeps an upper level's data and parameters apart from the lowest's in the graph, and `label` its selection
    model's reported names. `law` is that of the first effect.
    """

    population: Population
    guide: Guide
    selection: ClusterSelection | None
    law: str
    prefix: str = ""
    label: str = ""

    @property
    def level(self) -> Level:
        return self.population.sample.clusters


@dataclass(frozen=True, eq=False)
class Stage:
    """A selection model at work, with the position, prefix and label of the tier in whose scope it is written."""

    model: SelectionModel
    position: int
    prefix: str
    label: str
