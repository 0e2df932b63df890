import numpy as np
from scipy import stats

from samplemodel.bayes import statistics


def test_the_moments_are_scipys_in_every_draw():
    values, other = np.random.default_rng(0).exponential(size=(3, 50)) + 100, np.arange(50.0)
    np.testing.assert_allclose(statistics.skewness(values), stats.skew(values, axis=1))
    np.testing.assert_allclose(statistics.kurtosis(values), stats.kurtosis(values, axis=1))
    np.testing.assert_allclose(statistics.correlation(values, other), np.corrcoef(other, values)[0, 1:])
    assert statistics.skewness(np.ones(5)) == statistics.correlation(np.ones(50), other) == 0
