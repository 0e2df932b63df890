"""What was done in fitting a sample model, in words for a paper."""

import pandas as pd

from samplemodel.bayes.engine.nuts import Settings
from samplemodel.core.references import LEARNED_SHAPE, NUTS, R_HAT
from samplemodel.core.steps import Step, joined, literal
from samplemodel.model.description import ModelDescription
from samplemodel.population.transforms import RankTransform
from samplemodel.survey.account import pooling_steps, weight_steps

_NONRESPONSE = (
    "The model describes those who would respond, and its results were moved by the difference between design-based "
    "estimates with and without weights for the assumed nonresponse."
)


def posterior_steps(model: ModelDescription, settings: Settings, diagnostics: pd.DataFrame) -> tuple[Step, ...]:
    """Those whose code begins with "posterior" no longer hold once the posterior is calibrated."""
    sample, design = model.sample, model.sample.design
    parts = {"primary sampling units": design.psu, "finite-population correction": design.fpc}
    unused = [name for name, given in (parts | {"replicates": design.replication}).items() if given]
    ignored = f", and does not use the design's {joined(unused)}" if unused else ""
    unweighted = [Step("posterior.unweighted", "The model took no account of how the sample was drawn.")]
    return (
        *(unweighted if model.method == "ignorable" else weight_steps(sample)),
        *_model_steps(model),
        *[Step("model.nonresponse", _NONRESPONSE)] * bool(sample.tilting),
        _sampler_step(settings, diagnostics),
        *pooling_steps(sample, mixed=True),
        Step("posterior.independent", f"The posterior takes the clusters as independent{ignored}."),
        Step("posterior.summary", "Its estimates are means, with equal-tailed credible intervals."),
    )


def _model_steps(model: ModelDescription) -> list[Step]:
    sample, steps = model.sample, []
    if isinstance(model.transform, RankTransform):
        text = (
            "The outcome was modelled through an increasing transformation that was learned from the weighted sample "
            f"{LEARNED_SHAPE}, with a mean of 0 and a standard deviation of 1, and then held fixed."
        )
        steps.append(Step("model.transform", text, (LEARNED_SHAPE,)))
    elif model.transform:
        shift = f", after adding {model.transform.shift:g}," if model.transform.shift else ""
        text = f"The outcome{shift} was modelled on the {literal(model.transform.name)} scale."
        steps.append(Step("model.transform", text))
    if sample.spread:
        text = f"The log of the residual standard deviation followed {literal(sample.spread.formula.text)}."
        steps.append(Step("model.sigma", text))
    stages = ["clusters" + f" ({literal(level.name)})" * (len(sample.levels) > 1) for level in sample.levels]
    if (strata := len(sample.first_stage.counts)) > 1:
        stages[-1] += f" within {strata:,} strata ({literal(sample.design.strata)})"
    # A selection model that the sample gives nothing to describe is not in the fit.
    fitted = [*(tier.selection for tier in model.specs[0].tiers), model.specs[0].unit]
    for stage, selection in zip([*stages, "units"], fitted, strict=True):
        if selection is not None:
            what = selection.description or f"the model {literal(selection)}"
            steps.append(Step("model.selection", f"The selection of {stage} was described by {what}."))
    if model.effects != "normal":
        steps.append(Step("model.effects", f"The cluster effects were taken to be {model.effects}."))
    priors = model.given_priors or None
    chosen = "those of the original paper" if priors == "paper" else "weak and scaled to the data"
    chosen += f", except for {literal(priors)}" if priors not in (None, "paper") else ""
    return [*steps, Step("model.priors", f"Priors were {chosen}.")]


def _sampler_step(settings: Settings, table: pd.DataFrame) -> Step:
    several = settings.chains > 1
    text = (
        f"We drew {settings.chains} chain{'s' * several} of {settings.draws:,} draws after {settings.tune:,} warm-up "
        f"draws with the No-U-Turn sampler {NUTS}; "
        + f"the largest R-hat {R_HAT} was {table['r_hat'].max():.3f}, "
        * several
        + f"the smallest effective sample size was {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}, and "
        f"{table['divergences'].sum() or 'no'} draws diverged."
    )
    return Step("sampler.nuts", text, (NUTS, R_HAT) if several else (NUTS,))
