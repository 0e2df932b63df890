"""What can be asked of an area's outcomes, one indicator to a file, and their registry."""

from samplemodel.population.indicators.base import Indicator
from samplemodel.population.indicators.categories import CategoryShares
from samplemodel.population.indicators.gap import Gap
from samplemodel.population.indicators.gini import Gini
from samplemodel.population.indicators.mean import Mean, Total
from samplemodel.population.indicators.quantile import Median, Quantile
from samplemodel.population.indicators.share import Share

INDICATORS: dict[str, type[Indicator]] = {
    kind.name: kind for kind in (Mean, Total, Share, Gap, Gini, Quantile, Median, CategoryShares)
}
