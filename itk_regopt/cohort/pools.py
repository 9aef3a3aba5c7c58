"""Running jobs side by side, so that a job whose process dies loses no other.

Both pools yield each job with its result, or with a `WorkerLost`, as it ends.
"""

import contextlib
import multiprocessing
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from itk_regopt.errors import InputError

Work = Callable[[Any, int], Any]
"""Takes a job and the number of threads that it may use."""
Outcomes = Generator[tuple[Any, Any], None, None]

_ONE_AT_A_TIME = threading.Lock()


class WorkerLost(RuntimeError):
    """The process that ran a job gave no answer."""


def _serve(connection: Connection, work: Work, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwinding removes partial files
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            connection.send(work(connection.recv(), threads))


def on_processes(work: Work, jobs: Sequence[Any], workers: int, threads: int) -> Outcomes:
    """Share `threads` among local processes. They are spawned: a fork breaks threaded libraries."""
    context, waiting = multiprocessing.get_context("spawn"), deque(jobs)
    busy: dict[Any, tuple[Any, int, Any]] = {}
    workers = min(workers, len(jobs))

    def hand_out(connection: Any, process: Any, share: int) -> None:
        if not waiting:
            return end(connection, process)
        busy[connection] = process, share, waiting.popleft()
        with contextlib.suppress(ConnectionError):  # a dead worker shows when its answer is due
            connection.send(busy[connection][2])

    def start(share: int) -> None:
        connection, other_end = context.Pipe()
        process = context.Process(target=_serve, args=(other_end, work, share), daemon=True)
        process.start()
        other_end.close()
        hand_out(connection, process, share)

    def end(connection: Any, process: Any) -> None:
        connection.close()
        process.join(1)
        process.kill()
        process.join()

    try:
        for number in range(workers):
            start(max(1, (threads + number) // workers))
        while busy:
            connection: Any = wait(list(busy))[0]
            process, share, job = busy[connection]
            try:
                outcome = connection.recv()
            except (EOFError, ConnectionError):
                end(connection, process)
                outcome = WorkerLost(f"Its process died, with the exit code {process.exitcode}.")
            del busy[connection]
            if not connection.closed:
                hand_out(connection, process, share)
            elif waiting:
                start(share)
            yield job, outcome
    finally:
        for process, _, _ in busy.values():
            process.terminate()
        for connection, (process, _, _) in busy.items():
            end(connection, process)


def _in_dask_worker(work: Work, job: Any, threads: int | None) -> Any:
    from distributed import get_worker

    with _ONE_AT_A_TIME:  # a job takes all of its worker's threads
        return work(job, threads or get_worker().state.nthreads)


def on_cluster(work: Work, jobs: Sequence[Any], address: str, threads: int | None) -> Outcomes:
    """Give each worker of a Dask cluster one job at a time."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install itk-regopt[dask].") from None

    def outcomes(jobs: Iterable[Any], at_once: Callable[[], int]) -> Outcomes:
        waiting, ended = deque(jobs), as_completed(loop=client.loop)
        running: dict[Any, Any] = {}
        while waiting or running:
            while waiting and len(running) < max(at_once(), 1):
                future = client.submit(_in_dask_worker, work, waiting[0], threads, pure=False)
                running[future] = waiting.popleft()
                ended.add(future)
            future = next(ended)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield running.pop(future), outcome

    def checked(outcome: Any) -> Any:
        failed = isinstance(outcome, Exception)
        return WorkerLost(f"The cluster gave it up: {outcome!r}.") if failed else outcome

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or correct the address."
        ) from None
    with client:
        suspects = []
        for job, outcome in outcomes(jobs, lambda: len(client.nthreads())):
            if isinstance(outcome, KilledWorker):
                suspects.append(job)
            else:
                yield job, checked(outcome)
        # Dask blames every job that was on a dying worker. Alone, only the guilty one fails.
        for job, outcome in outcomes(suspects, lambda: 1):
            yield job, checked(outcome)
