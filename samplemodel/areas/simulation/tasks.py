"""Runs the blocks of a prediction on threads, with a progress bar once it proves long."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from samplemodel.core.machine import single_threaded_blas
from samplemodel.core.progress import progress_bar

PATIENCE_SECONDS = 2.0
T = TypeVar("T")


@dataclass(frozen=True)
class Tasks:
    """Each task has a random stream of its own, so results depend on neither the cores nor the order."""

    seed: int
    cores: int = 1
    progress: bool = False

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([self.seed, *key]))

    def run(self, task: Callable[[int, np.random.Generator], T], count: int) -> Iterator[T]:
        """The results of `task(number, generator)`, in order."""
        start, advance = time.monotonic(), None
        with ExitStack() as stack:
            for done, result in enumerate(self._results(task, count), 1):
                if advance is not None:
                    advance()
                elif self.progress and time.monotonic() - start > PATIENCE_SECONDS:
                    advance = stack.enter_context(progress_bar("Predicting", count, True, done))
                yield result

    def _results(self, task: Callable[[int, np.random.Generator], T], count: int) -> Iterator[T]:
        if self.cores == 1 or count == 1:
            yield from (task(number, self.generator(0, number)) for number in range(count))
            return
        # NumPy releases the interpreter's lock. Few tasks run ahead, as their results take memory.
        running: deque[Future[T]] = deque()
        with single_threaded_blas(), ThreadPoolExecutor(self.cores) as pool:
            for number in range(count):
                running.append(pool.submit(task, number, self.generator(0, number)))
                if len(running) > self.cores:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
