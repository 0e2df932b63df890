"""What was done in building a sample, in words for a paper."""

from samplemodel.core.references import POOLING
from samplemodel.core.steps import Step, joined, literal
from samplemodel.survey.design import Design
from samplemodel.survey.sample import Sample

_LEVELS = {2: "two", 3: "three", 4: "four"}


def data_steps(sample: Sample) -> list[Step]:
    name = " ".join(filter(None, [sample.family.model_name, "multilevel model"]))
    clusters = " within ".join(f"{len(level):,} clusters ({literal(level.name)})" for level in sample.levels)
    levels = _LEVELS.get(len(sample.levels) + 1, len(sample.levels) + 1)
    text = f"We fitted the {name} {literal(sample.formula.text)}, with {levels} levels, to {len(sample):,} units"
    text += f" of the subset {literal(sample.design.subset)}" * bool(sample.design.subset)
    steps = [Step("data.model", f"{text} in {clusters}.")]
    if left_out := [f"{count:,} rows {reason}" for reason, count in sample.survey.omitted.rows.items()]:
        steps.append(Step("data.omitted", f"We left out {joined(left_out)}, and kept every sampled PSU in the design."))
    return steps


def weight_steps(sample: Sample) -> list[Step]:
    """For a method that uses the weights."""
    design = sample.survey.design
    kind = "inclusion probability" if design.cluster_prob else "weight"
    used = [
        f"the {kind} {literal(level.weight_column)} of each {literal(level.name)}"
        for level in reversed(sample.levels)
        if level.weight_column
    ]
    for column, role in (
        (design.unit_weight, "conditional weight"),
        (design.unit_prob, "conditional inclusion probability"),
        (design.overall_weight, "overall weight"),
    ):
        used += [f"the {role} {literal(column)} of each unit"] * bool(column)
    if not used and sample.design.weights_clusters:
        used = [f"the sampling fraction of each stratum ({literal(design.fpc)})"]
    text = f"The design was described by {joined(used)}." if used else "No sampling weights were used."
    power = "" if design.weight_split in (None, 1) else f", raised to the power {design.weight_split:g}"
    split = f"Each cluster's weight was taken as proportional to its mean overall weight{power}."
    return [Step("weights.columns", text)] + [Step("weights.split", split)] * sample.weights_derived


def assumption(design: Design) -> str:
    """What every answer takes on trust, as no check can see it."""
    if (nonresponse := design.nonresponse) and nonresponse.stages:
        return f"We assumed {nonresponse.describe()}, and that the weights hold all other selection."
    if design.weights_clusters or design.weights_units:
        return "We assumed that the weights are correct and hold all selection, including any nonresponse."
    return "We assumed that no selection or nonresponse depends on the outcome, beyond any that is modelled."


def pooled_step(count: int, mixed: bool = False) -> Step:
    """For a method that follows Rubin's rules, or whose draws are `mixed`."""
    text = f"The model was fitted to each of {count} imputations or plausible values, and"
    pooled = Step("estimate.pooled", f"{text} the results were pooled {POOLING}.", (POOLING,))
    return Step("posterior.mixed", f"{text} their draws were mixed.") if mixed else pooled


def pooling_steps(sample: Sample, mixed: bool = False) -> list[Step]:
    return [pooled_step(len(sample.imputations), mixed)] * bool(sample.imputations)
