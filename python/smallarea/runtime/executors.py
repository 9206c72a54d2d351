"""Work split into chunks, run here, on a `concurrent.futures` executor or on a Dask cluster."""

from __future__ import annotations

import pickle
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from smallarea.runtime import checkpoints
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError
from smallarea.runtime.work import Work, thread_count, working

Shared = TypeVar("Shared")
Chunk = TypeVar("Chunk")
Kernel = Callable[[Any, Any, Work], Arrays]
#: A `concurrent.futures.Executor` or a `distributed.Client`.
Executor = Any


def run_chunks(
    kernel: Callable[[Shared, Chunk, Work], Arrays],
    shared: Shared,
    chunks: Sequence[Chunk],
    sizes: Sequence[int],
    *,
    label: str,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Arrays]:
    """Return `kernel(shared, chunk, work)` for each chunk, in order.

    `kernel` is a module-level function that advances `work` by its chunk's size. `shared` goes to
    each worker once. Results must not depend on `threads` or `executor`. On an executor, `threads`
    is for each chunk, and defaults to one.
    """
    store = checkpoints.active.get()
    split = store.next_split(sizes) if store else ""
    results = {index: store.recall(split, index) if store else None for index in range(len(chunks))}
    remaining = [index for index, found in results.items() if found is None]
    with working(label, sum(sizes), threads, progress) as work, checkpoints.checkpointing(None):
        work.advance(sum(sizes) - sum(sizes[index] for index in remaining))
        finished: Iterator[tuple[int, Arrays]]
        if executor is None:
            finished = ((index, kernel(shared, chunks[index], work)) for index in remaining)
        else:
            each = 1 if threads is None else thread_count(threads)
            finished = _runner(executor)(
                executor, kernel, shared, {i: chunks[i] for i in remaining}, each
            )
        for index, arrays in finished:
            results[index] = arrays
            if store:
                store.keep(split, index, arrays)
            if executor is not None:
                work.advance(sizes[index])
    return [arrays for arrays in results.values() if arrays is not None]


def spans(total: int, length: int) -> list[range]:
    """
    >>> spans(5, 2)
    [range(0, 2), range(2, 4), range(4, 5)]
    """
    return [range(start, min(start + length, total)) for start in range(0, total, length)]


def _runner(executor: Executor) -> Callable[..., Iterator[tuple[int, Arrays]]]:
    if hasattr(executor, "scheduler_info"):
        return _on_dask
    if isinstance(executor, futures.Executor):
        return _on_executor
    raise InputError(
        f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
    )


class _Parcel:
    """Hides its contents from Dask, which would search them for tasks."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask would deliver arrays as views of its frames, which Rust refuses as misaligned.
        return _unpack, (pickle.dumps(self.contents, protocol=4),)

    def arrive(self) -> _Parcel:
        return self


def _unpack(packed: bytes) -> _Parcel:
    return _Parcel(pickle.loads(packed))


def _open_and_run(kernel: Kernel, shared: _Parcel, chunk: _Parcel, threads: int) -> _Parcel:
    return _Parcel(kernel(shared.contents, chunk.contents, Work(threads)))


def _on_dask(
    client: Any, kernel: Kernel, shared: Any, remaining: dict[int, Any], threads: int
) -> Iterator[tuple[int, Arrays]]:
    from distributed import as_completed

    with warnings.catch_warnings():
        # Scattered data would die with its workers. As a task, the scheduler can deliver it again.
        warnings.filterwarnings("ignore", "Sending large graph")
        common = client.submit(_Parcel.arrive, _Parcel(shared), pure=False)
        pending = {
            client.submit(_open_and_run, kernel, common, _Parcel(chunk), threads, pure=False): index
            for index, chunk in remaining.items()
        }
    try:
        # Without its loop, Dask looks for a default client, which this need not be.
        for future in as_completed(pending, loop=client.loop):
            yield pending[future], future.result().contents
            del pending[future]
            future.release()
    finally:
        client.cancel([common, *pending])


#: In a worker: the shared inputs of the latest jobs, by token.
_held: dict[str, _Parcel] = {}


def _run_if_held(
    kernel: Kernel, token: str, shared: _Parcel | None, chunk: Any, threads: int
) -> Arrays | None:
    if shared is not None and token not in _held:
        for stale in list(_held)[:-1]:
            _held.pop(stale, None)
        _held[token] = shared
    shared = _held.get(token, shared)
    return None if shared is None else kernel(shared.contents, chunk, Work(threads))


def _on_executor(
    executor: futures.Executor, kernel: Kernel, shared: Any, remaining: dict[int, Any], threads: int
) -> Iterator[tuple[int, Arrays]]:
    """Executors cannot address a worker, so `shared` follows only a chunk that was turned back."""
    token, waiting = secrets.token_hex(8), list(remaining)[::-1]
    pending: dict[futures.Future[Arrays | None], int] = {}
    width = getattr(executor, "_max_workers", None) or thread_count(None)
    # Threads share one copy, so each can have its next chunk waiting.
    width *= 2 if isinstance(executor, futures.ThreadPoolExecutor) else 1

    def submit(index: int, parcel: _Parcel | None) -> None:
        pending[executor.submit(_run_if_held, kernel, token, parcel, remaining[index], threads)] = (
            index
        )

    try:
        while waiting or pending:
            while waiting and len(pending) < width:
                submit(waiting.pop(), None)
            for future in futures.wait(pending, 0.2, futures.FIRST_COMPLETED).done:
                index, arrays = pending.pop(future), future.result()
                if arrays is None:
                    submit(index, _Parcel(shared))
                else:
                    yield index, arrays
    finally:
        for future in pending:
            future.cancel()
        _held.pop(token, None)
