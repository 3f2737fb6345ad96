"""Seeds, workers and progress bars for long work."""

from __future__ import annotations

import sys
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from crsstat.errors import CRSError, check_integer, memory_errors_named

Item = TypeVar("Item")
Output = TypeVar("Output")

_QUIET_SECONDS = 3.0


@cache
def _thread_pools() -> Any:
    # The controller sees only libraries already loaded, and finding them is slow.
    import sklearn  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The context of all heavy work, in which BLAS and OpenMP use one thread.

    Sums then do not depend on the core count, and a busy machine does not thrash.
    """
    with memory_errors_named(), _thread_pools().limit(limits=1):
        yield


def _call(task: Any, item: Any) -> Any:
    from joblib import parallel_config

    # When a cluster has just shrunk to one worker, joblib runs here and Dask's future arrives.
    task = task if callable(task) else task.result()
    # Work inside a task stays in its worker, on one thread.
    with one_thread(), parallel_config(backend="sequential"):
        return task(item)


def _unchanged(task: Any) -> Any:
    return task


@contextmanager
def _sent_once(task: Any) -> Iterator[Any]:
    """Under Dask, a future of the task and its data, which each worker fetches once."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    client = getattr(backend, "client", None)
    if client is None or "distributed" not in sys.modules or backend.effective_n_jobs(-1) == 1:
        yield task
        return
    # Scattered data dies with its workers. The scheduler can run a submitted task again.
    with sys.modules["dask"].config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        future = client.submit(partial(_unchanged, task), key=f"crsstat-data-{uuid.uuid4().hex}")
    try:
        yield future
    finally:
        # This also cancels the tasks that an error or an interrupt has left waiting.
        future.cancel()


def _is_watched() -> bool:
    """Whether a person sees the error stream, in a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@dataclass(frozen=True)
class Runtime:
    """The user's `seed`, `n_jobs` and `progress`.

    `fold_seed` deals the folds. It is not the user's, so that a fit without a split cannot be
    nudged by trying seeds.
    """

    seed: int = 0
    n_jobs: int = 1
    progress: bool | str = "auto"
    fold_seed: int = 0

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)
        check_integer("n_jobs", self.n_jobs, -1024)
        if self.n_jobs == 0:
            raise CRSError("n_jobs must be a number of workers, or -1 for all cores; got 0.")
        if not isinstance(self.progress, bool) and self.progress != "auto":
            raise CRSError(f"progress must be True, False or 'auto'; got {self.progress!r}.")

    def rng(self, purpose: str, index: int = 0) -> np.random.Generator:
        """A random stream that depends only on the seed, the purpose and the index."""
        return np.random.default_rng([int(self.seed), zlib.crc32(purpose.encode()), index])

    def folds(self, index: int = 0) -> np.random.Generator:
        """The random stream for one division into folds."""
        return replace(self, seed=self.fold_seed).rng("folds", index)

    def child(self, purpose: str, index: int = 0) -> Runtime:
        """A serial, silent runtime with a seed of its own, which scikit-learn also accepts."""
        seed = int(self.rng(purpose, index).integers(2**31))
        return replace(self, seed=seed, n_jobs=1, progress=False)

    def track(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        """Show a bar over the items: with "auto", only to a person and only for slow work."""
        if self.progress is False or (self.progress == "auto" and not _is_watched()):
            return items
        from tqdm import tqdm

        forced = self.progress is True
        delay = 0.0 if forced else _QUIET_SECONDS
        return tqdm(items, desc=label, total=total, delay=delay, leave=forced)

    def map(
        self,
        function: Callable[[Any, Item], Output],
        shared: Any,
        items: Sequence[Item],
        label: str,
    ) -> list[Output]:
        """Return `function(shared, item)` for each item, in order, through joblib."""
        from joblib import Parallel, delayed

        # None lets an enclosing joblib.parallel_config decide.
        workers = Parallel(n_jobs=None if self.n_jobs == 1 else self.n_jobs, return_as="generator")
        with one_thread(), _sent_once(partial(function, shared)) as task:
            outputs = workers(delayed(_call)(task, item) for item in items)
            # Closing stops the workers, wherever an interrupt lands.
            with closing(outputs):
                return list(self.track(outputs, label, len(items)))
