"""Hands slices of work to threads. Kernels release the GIL, so plain threads use every core."""

import os
import threading
from collections.abc import Callable

from jlann import progress
from jlann.checks import check_count


def thread_count(threads: int | None) -> int:
    """How many threads a `threads` argument stands for."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if threads is None:
        return usable or 1
    return min(check_count("threads", threads), 8 * (usable or 1))


def run_slices(
    new_worker: Callable[[], Callable[[int, int], object]],
    count: int,
    size: int,
    threads: int,
    stage: str | None = None,
) -> None:
    """Call `worker(start, stop)` on slices of `range(count)`, with one worker for each thread.

    Threads live for one call, so a forked child inherits none. The caller works too, and so
    notices Ctrl-C after any slice.
    """
    starts = iter(range(0, count, size))
    lock = threading.Lock()
    failures: list[BaseException] = []

    def work(reports: bool) -> None:
        try:
            worker = new_worker()
            while not failures:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                if stage and reports:
                    progress.report(stage, start, count)
                worker(start, min(start + size, count))
        except BaseException as error:
            failures.append(error)

    others = []
    try:
        for _ in range(min(threads, -(-count // size)) - 1):
            thread = threading.Thread(target=work, args=(False,), daemon=True)
            thread.start()
            others.append(thread)
        work(True)
    except BaseException as error:
        failures.append(error)
    for thread in others:
        thread.join()
    if failures:
        raise failures[0]
    if stage:
        progress.report(stage, count, count)
