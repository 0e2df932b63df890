"""How far calibration moved each parameter, and why."""

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.inference.wald import Wald

# A bias of half a standard error takes a 95% interval's coverage down to 92%, and so does an error 12% too small.
MOVED, WIDENED = 0.5, 1.12


def adjustment_table(
    draws: Array,
    estimate: Array,
    calibrated: Array,
    posterior: Wald,
    anchor: Wald | None,
    method: str | None,
    for_tail: Array,
) -> pd.DataFrame:
    """`posterior` and `anchor` hold the two estimates with their design errors. See `CalibratedResult.adjustments`."""
    sd = draws.std(axis=0, ddof=1)
    columns = {
        "posterior": posterior.estimate,
        "anchor": anchor.estimate if anchor else np.nan,
        "calibrated": estimate,
        "gap": _standardised_gap(posterior, anchor, sd) if anchor else np.nan,
        "shift": (estimate - posterior.estimate) / sd,
        "design_ratio": posterior.se / sd,
        "se_ratio": calibrated.std(axis=0, ddof=1) / sd,
    }
    table = pd.DataFrame(columns, pd.Index(posterior.names, name="parameter"))
    return table.assign(reason=[_reason(row, method) for _, row in table.assign(for_tail=for_tail).iterrows()])


def _standardised_gap(posterior: Wald, anchor: Wald, sd: Array) -> Array:
    """Hausman's statistic. The gap's variance is at least half of either estimate's, as all are themselves noisy."""
    # A variance's standard error shrinks with its estimate, so it is taken at the larger of the two.
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.where(anchor.positive, np.clip(posterior.estimate / anchor.estimate, 1, 2), 1)
    deviations = anchor.deviations * growth
    candidates = [
        np.sum((deviations - posterior.deviations) ** 2, axis=0),
        np.sum(deviations**2, axis=0) / 2,
        sd**2 / 2,
    ]
    return (anchor.estimate - posterior.estimate) / np.sqrt(np.max(candidates, axis=0))


def _reason(row: pd.Series, method: str | None) -> str:
    reasons = []
    if abs(row["shift"]) >= MOVED and row["shift"] * row["gap"] > 0:
        reasons.append(f"moved towards {method}, which lies {abs(row['gap']):.1f} standard errors from the posterior")
    elif abs(row["shift"]) >= MOVED:
        reasons.append("moved with related parameters, or by the longer upper tail of a variance")
    if row["design_ratio"] >= WIDENED:
        reasons.append(f"widened, as its error over PSUs is {row['design_ratio']:.1f} times the model's")
    elif row["se_ratio"] >= WIDENED * row["for_tail"] and method:
        reasons.append(f"widened for a bias that {method} cannot rule out")
    elif row["se_ratio"] <= 1 / WIDENED:
        reasons.append("narrowed, as its error over PSUs is smaller than the model's")
    if row["for_tail"] >= WIDENED and row["se_ratio"] >= WIDENED:
        reasons.append("lengthened, as a few extreme clusters decide its error")
    text = "; ".join(reasons) or "little changed"
    return f"{text[0].upper()}{text[1:]}."
