"""How far predictions rest on what was assumed: of nonresponse, and of how the clusters were selected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.areas.prediction import Prediction
from samplemodel.areas.simulation.joint import Joint
from samplemodel.areas.target import read_targets
from samplemodel.areas.unit_level import predict
from samplemodel.inference.draws import JointDraws
from samplemodel.model.fitted import Fitted
from samplemodel.model.tipping import Tipping
from samplemodel.population.question import Question
from samplemodel.survey.nonresponse import Nonresponse

_COLUMNS = ["estimate", "se", "lower", "upper"]


def national_tipping(
    fit: Fitted, predictions: Mapping[str, Prediction], labels: list[str], assumed: Nonresponse, level: float
) -> Tipping:
    """When the interval of each figure for the whole frame, which `labels` names, would exclude the one reported."""
    joints = [each.joint for each in predictions.values() if isinstance(each.joint, Joint)]

    def answer(nonresponse: Nonresponse | None) -> pd.DataFrame:
        sample = fit.sample.assuming(nonresponse)
        return JointDraws(labels, np.hstack([joint.national(sample) for joint in joints])).table(level)

    reported = answer(fit.sample.design.nonresponse)["estimate"]
    return Tipping(answer, fit.sample, assumed, reported, level, "the national figure that is reported", start=assumed)


def predicted(
    frame: Any, question: Question, draws: int | None, level: float, fit: Fitted
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The calibrated predictions of each area, and of the whole frame if its numbers of units are known."""
    targets = read_targets(fit.model, frame, [question])
    (prediction,) = predict(fit, targets, True, level, draws, None, False)
    national = prediction.aggregate()[_COLUMNS] if targets[0].frame.counts_known else None
    return pd.DataFrame(prediction)[["sampled", *_COLUMNS]], national
