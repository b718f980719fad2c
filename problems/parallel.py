"""Runs independent work through joblib, with one thread a task and a progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import TypeVar

from convmodel import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCHES_PER_WORKER = 4  # evens out slow items, yet shares each batch's set-up
_LARGEST_BATCH = 25
_SECONDS_BEFORE_BAR = 1.0


def in_batches(
    work: Callable[[Sequence[Item]], Iterable[Result]],
    items: Sequence[Item],
    n_jobs: int,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """The results of `work`, which yields one for each item of a batch, in the items' order.

    The workers are those of the active joblib backend. With `progress=None` a bar shows for long
    work on a terminal or in a notebook.
    """
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}")
    if len(items) == 1:
        return list(work(items))
    results = work(items) if n_jobs == 1 else _on_workers(work, items, int(n_jobs))
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress:
        from tqdm.auto import tqdm

        results = tqdm(results, label, len(items), leave=False, delay=_SECONDS_BEFORE_BAR)
    return list(results)


def _on_workers(
    work: Callable[[Sequence[Item]], Iterable[Result]], items: Sequence[Item], n_jobs: int
) -> Iterator[Result]:
    from joblib import Parallel, delayed, effective_n_jobs

    batches = _BATCHES_PER_WORKER * max(effective_n_jobs(n_jobs), 1)
    size = min(-(-len(items) // batches), _LARGEST_BATCH)
    tasks = (delayed(_one_thread)(work, items[k : k + size]) for k in range(0, len(items), size))
    try:
        parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # a backend that cannot hand results over one by one
        parallel = Parallel(n_jobs, batch_size=1)
    for batch in parallel(tasks):
        yield from batch


def _one_thread(
    work: Callable[[Sequence[Item]], Iterable[Result]], batch: Sequence[Item]
) -> list[Result]:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return list(work(batch))
