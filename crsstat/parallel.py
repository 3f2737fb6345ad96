"""Seeds, workers and progress bars for long work."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from crsstat.errors import CRSError, check_integer

Item = TypeVar("Item")
Output = TypeVar("Output")

_QUIET_SECONDS = 3.0


@cache
def _thread_pools() -> Any:
    # The controller sees only libraries already loaded, and finding them is slow.
    import sklearn  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS and OpenMP use one thread.

    Sums then do not depend on the core count, and a busy machine does not thrash.
    """
    return _thread_pools().limit(limits=1)


def _call(function: Callable[[Any, Item], Output], shared: Any, item: Item) -> Output:
    with one_thread():
        return function(shared, item)


@dataclass(frozen=True)
class Runtime:
    """The user's `seed`, `n_jobs` and `progress`."""

    seed: int = 0
    n_jobs: int = 1
    progress: bool | str = "auto"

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

    def child(self, purpose: str, index: int = 0) -> Runtime:
        """A serial, silent runtime with a seed of its own, which scikit-learn also accepts."""
        seed = int(self.rng(purpose, index).integers(2**31))
        return replace(self, seed=seed, n_jobs=1, progress=False)

    def track(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        """Show a bar over the items: with "auto", only to a person and only for slow work."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.progress is False or (self.progress == "auto" and not watched):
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
        jobs = None if self.n_jobs == 1 else self.n_jobs
        outputs = Parallel(n_jobs=jobs, return_as="generator")(
            delayed(_call)(function, shared, item) for item in items
        )
        try:
            return list(self.track(outputs, label, len(items)))
        finally:
            outputs.close()
