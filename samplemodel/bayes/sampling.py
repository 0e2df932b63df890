"""Samples a specification with NUTS."""

import sys
from dataclasses import replace

import numpy as np

from samplemodel.bayes.engine import marginal
from samplemodel.bayes.engine.affine import Affine
from samplemodel.bayes.engine.laplace import precondition
from samplemodel.bayes.engine.nuts import Settings, run_nuts
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.naming import name_draws
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.specification import Specification
from samplemodel.core import limits
from samplemodel.core.errors import Note
from samplemodel.core.machine import single_threaded_blas

_RETRIES = (0.95, 0.99)


class AtLeast(int):
    """A number of draws that the user did not fix, and that may grow until the diagnostics pass."""


def _stored_values(spec: Specification, draws: int) -> int:
    return draws * (spec.latent.initial.size + sum(parameter.initial.size for parameter in spec.parameters))


def has_room(spec: Specification, draws: int) -> bool:
    return _stored_values(spec, draws) <= limits.STORED_VALUES


def require_room(spec: Specification, draws: int) -> None:
    what = "The number of stored values (draws × effects)"
    limits.require_within(_stored_values(spec, draws), limits.STORED_VALUES, what, "Use fewer draws.")


def _announce_compilation() -> None:
    print("Compiling this kind of model; later runs reuse the result.", file=sys.stderr, flush=True)


def sample_posterior(spec: Specification, settings: Settings, retry: bool = True) -> Posterior:
    """With `retry`, a run that diverges is repeated with smaller steps."""
    with single_threaded_blas():
        program = Program(spec, _announce_compilation if settings.progress else lambda: None, settings.backend)
        joint, posterior, remarks = precondition(program), None, []
        if not settings.exact and marginal.worthwhile(program, settings.chains * (settings.tune + settings.draws)):
            posterior = _sample_marginal(program, joint, settings)
            if posterior is None:
                text = "The cluster effects could not be integrated out accurately, so they were sampled, more slowly."
                remarks.append(Note(text, code="sampler.not-integrated"))
        posterior = posterior or _sample_joint(program, joint, settings, retry)
        return replace(posterior, remarks=[*remarks, *posterior.remarks, *program.notes])


def _sample_marginal(program: Program, joint: Affine, settings: Settings) -> Posterior | None:
    """None if the quadrature fails its check, before sampling or at the draws."""
    for candidate in marginal.integrate_out(program, joint, settings.cores):
        points, statistics = run_nuts(candidate.program, candidate.affine, settings)
        integrated, error = candidate.checked(points)
        if statistics["diverging"].any() or not error <= marginal.TOLERANCE:
            continue
        text = "The cluster effects were integrated out numerically"
        text += (
            ""
            if integrated.affine.with_model
            else ", and the posterior is taken as normal in the sampler's coordinates"
        )
        text += (
            f". By a check with a finer rule, that moves no estimate by more than about {max(error, 0.001):.1g} of its "
            "standard error. exact=True (--exact) samples them instead."
        )
        rng = np.random.default_rng(settings.seed)
        posterior = name_draws(integrated.program, points, statistics, rng, integrated, settings.cores)
        program.notes += [note for note in integrated.program.notes if note not in program.notes]
        return replace(
            posterior, spec=program.spec, source=program.source, remarks=[Note(text, code="sampler.integrated")]
        )
    return None


def _sample_joint(program: Program, affine: Affine, settings: Settings, retry: bool) -> Posterior:
    points, statistics = run_nuts(program, affine, settings)
    remarks = []
    for target in _RETRIES if retry else ():
        if count := int(statistics["diverging"].sum()):
            before, settings = settings.target_accept, replace(settings, target_accept=target)
            text = f"{count} draws diverged at target_accept={before}, so sampling was repeated at {target}."
            remarks.append(Note(text, code="sampler.repeated"))
            del points
            points, statistics = run_nuts(program, affine, settings)
    rng = np.random.default_rng(settings.seed)
    return replace(name_draws(program, points, statistics, rng, cores=settings.cores), remarks=remarks)
