"""Runs nutpie's NUTS on a program."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplemodel.bayes import compat
from samplemodel.bayes.engine import nutpie_core
from samplemodel.bayes.engine.affine import Affine
from samplemodel.bayes.engine.errors import NativeError
from samplemodel.bayes.engine.native_backend import NativeBackend
from samplemodel.bayes.engine.program import Program
from samplemodel.core.arrays import Array

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    target_accept: float
    progress: bool
    backend: str = "auto"
    exact: bool = False


Chains = tuple[list[Array], dict[str, Array]]


def run_nuts(program: Program, affine: Affine, settings: Settings) -> Chains:
    """Each chain's unconstrained draws, and the sampler's statistics as (chains, draws)."""

    def initial_point(seed: int) -> Array:
        # Wider than the posterior in the shared parameters, so that R-hat can tell chains that have not met.
        spread = np.where(np.arange(affine.size) < program.shared, 2.0, 1.0)
        return np.random.default_rng(seed).uniform(-1, 1, affine.size) * spread

    if isinstance(program.backend, NativeBackend):
        try:
            return _run_native(program.backend, affine, settings, initial_point)
        except NativeError as error:
            program.fall_back(error)
    return _run_public(program, affine, settings, initial_point)


def _wait(sampler: Any) -> Any:
    """A blocking call of nutpie's would answer Ctrl-C with a shortened trace."""
    try:
        return sampler.wait()
    except BaseException:
        with suppress(Exception):
            sampler.cancel()
        raise


def _run_native(
    backend: NativeBackend, affine: Affine, settings: Settings, initial_point: Callable[[int], Array]
) -> Chains:
    cores = min(settings.cores, settings.chains)
    table, pool = backend.table(affine, threads=cores)
    options = {"num_draws": settings.draws, "num_tune": settings.tune, "num_chains": settings.chains}
    run = nutpie_core.Run(
        backend.functions,
        table,
        (backend, affine, pool),
        affine.size,
        initial_point,
        seed=settings.seed,
        cores=cores,
        progress=settings.progress,
        options=options | {"target_accept": settings.target_accept},
    )
    points, statistics = nutpie_core.read_trace(_wait(run), _STATISTICS, settings.tune)
    return [chain.reshape(-1, affine.size) for chain in points], {_STATISTICS[k]: v for k, v in statistics.items()}


def _run_public(program: Program, affine: Affine, settings: Settings, initial_point: Callable[[int], Array]) -> Chains:
    """Through nutpie's interface for Python functions. They hold the interpreter, so the chains take turns."""
    compat.arviz()  # nutpie would import it with a warning.
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def density(x: Array) -> tuple[float, Array]:
        of_model = program.density(affine.to_model(x)) if affine.with_model else (0.0, np.zeros(program.size))
        return affine.to_sampler(x, *of_model)

    def expand(x: Array) -> dict[str, Array]:
        return {"theta": affine.to_model(x)[: affine.size]}

    density(np.zeros(affine.size))  # Compile here, where an error or Ctrl-C reaches the user as it is.
    model = from_pyfunc(
        affine.size,
        lambda: density,
        lambda *_: expand,
        [np.dtype("float64")],
        [(affine.size,)],
        ["theta"],
        make_initial_point_fn=initial_point,
    )
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=1,
        seed=settings.seed,
        target_accept=settings.target_accept,
        progress_bar=settings.progress,
        save_warmup=False,
        blocking=False,
    )
    trace = _wait(sampler)
    statistics = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATISTICS.items()}
    return list(trace.posterior["theta"].to_numpy()), statistics
