"""The answer to report."""

from samplemodel.api.predicting import Predicting
from samplemodel.model.calibration.result import Calibrated
from samplemodel.model.fitted import Fitted


class CalibratedResult(Calibrated, Predicting):
    """The sample model's answer, corrected so that its intervals hold even if the model is wrong.

    Its target is the census fit: what maximum likelihood would give on the whole population. Estimates are posterior
    means less their estimated bias. Errors and equal-tailed intervals come from joint draws. Cluster effects are
    predicted at the calibrated estimates.

    Attributes
    ----------
    anchor
        The design-based method by which a bias was judged: "cml", or "pml" where that cannot be had. With None there
        was none, as without weights, and only the intervals' width was corrected.
    compared_with
        The method behind the `anchor` column of `adjustments`. Without weights it is shown, and not used.
    adjustments
        For each parameter the `posterior`, `anchor` and `calibrated` estimates; the `gap` from the first to the
        second, in its standard errors; the `shift` from the first to the third, in posterior standard deviations; the
        design-based and the calibrated error over the posterior's, as `design_ratio` and `se_ratio`; and the `reason`.
    limitation
        Why calibration could not mend a wrong selection model, or None if it could.
    overrules
        Usually None. If calibration undoes a selection model of your own, a fixed strength or a prior on selection,
        this says which, and it is then not the answer to report.
    """

    @property
    def _fitted(self) -> Fitted:
        return self.fit
