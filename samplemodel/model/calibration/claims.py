"""What the user said of selection, and the weights may not hold: a model of their own, a fixed strength or a prior.

To the anchor, which rests on the weights, such a claim looks like a bias. So calibration says when it overrules one.
"""

import numpy as np
import pandas as pd

from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.selection.registry import SELECTION_MODELS
from samplemodel.core.errors import ApproximationWarning, Note
from samplemodel.core.steps import joined
from samplemodel.model.calibration.adjustments import MOVED

OVERRULED = "calibration.overrules"
# Over the posterior, a log prior has a standard deviation of 0.7 if it decides its parameter, and of 0 if it is vague.
_INFORMATIVE = 0.3


def claims(posterior: Posterior) -> list[str]:
    spec, found = posterior.spec, []
    for stage in spec.stages:
        model = stage.model
        if type(model) not in SELECTION_MODELS:
            found.append(f"your selection model {type(model).__name__}")
        elif model.fixed_strength is not None:
            found.append(f"the strength={model.fixed_strength:g} of {type(model).__name__}")
    if (names := spec.declared.on_selection) and np.std((posterior.log_prior or {}).get("selection", 0)) > _INFORMATIVE:
        found.append(f"the prior on {joined(names)}")
    return found


def overruled(posterior: Posterior, adjustments: pd.DataFrame) -> list[Note]:
    """A warning, if there is such a claim and calibration clearly moved an estimate towards the anchor.

    Selection by the outcome bears on levels and variances. A slope within clusters moves for other reasons.
    """
    sample = posterior.spec.sample
    has_level = "Intercept" in sample.terms or sample.family.absorbs_intercept
    slopes = [
        term for term, constant in zip(sample.terms, sample.cluster_columns, strict=True) if has_level and not constant
    ]
    pulled = (adjustments["shift"] * np.sign(adjustments["gap"])).fillna(0).drop(slopes)
    if pulled.max() < MOVED or not (made := claims(posterior)):
        return []
    row = adjustments.loc[pulled.idxmax()]
    text = (
        f"Calibration overrules {joined(made)}: it follows the weights, and moves {row.name} from "
        f"{row['posterior']:.4g} to {row['calibrated']:.4g}. If you described selection that the weights do not hold, "
        "report the posterior and not its calibration, or state it as the Design's nonresponse. If the weights hold "
        "all selection, the calibrated answer is the right one."
    )
    return [Note(text, ApproximationWarning, OVERRULED)]
