"""Running chunks of work on threads or on an executor, with their results in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor

# Results are taken in order, so each worker needs a few tasks in hand while a slow one is awaited.
_TASKS_A_WORKER = 4
# An executor that does not tell its size may be a cluster, which too few tasks would leave idle.
_ASSUMED_WORKERS = 32


def in_chunks[Chunk, Result](
    run: Callable[[Chunk], Result], chunks: Iterable[Chunk], executor: Executor | None
) -> Generator[Result]:
    """The result for each chunk, from `executor` or from a thread for each core."""
    from markovcredit._lib.jit import thread_count

    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(thread_count()) if executor is None else executor
    try:
        for chunk in chunks:
            waiting.append(pool.submit(run, chunk))
            # Asked each time, since a cluster may grow or shrink.
            while len(waiting) >= _TASKS_A_WORKER * _worker_count(pool):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
        if executor is None:
            # Compiled code cannot be interrupted, so an error must not wait for it.
            pool.shutdown(wait=False)


def _worker_count(executor: Executor) -> int:
    """How many tasks it can run at once. `Executor` has no public way to ask."""
    # The standard library's pools and loky's have the first of these, and mpi4py's the second.
    for attribute in ("_max_workers", "num_workers"):
        count = getattr(executor, attribute, None)
        if isinstance(count, int) and count > 0:
            return count

    dask_client = getattr(executor, "_client", executor)
    if hasattr(dask_client, "nthreads"):
        # A cluster that scales on demand has no workers until it has tasks.
        return sum(dask_client.nthreads().values()) or _ASSUMED_WORKERS
    return _ASSUMED_WORKERS
