"""Run jobs in one process for each core, so that a crash or an endless solve costs only its own job."""

import os
import pickle
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

from benchmarks import compiler
from benchmarks.peers import child_environment
from benchmarks.scorecard.table import Outcome, Result
from benchmarks.scorecard.worker import Job

_PROGRAM = "from benchmarks.scorecard import worker; worker.serve()"


class Worker:
    def __init__(self) -> None:
        self._process: subprocess.Popen | None = None

    def run(self, job: Job) -> Result | None:
        """None if the problem could not be posed or judged."""
        self._process = process = self._process or subprocess.Popen(
            [sys.executable, "-c", _PROGRAM], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=child_environment())
        pickle.dump(job, process.stdin)
        process.stdin.flush()
        try:
            return pickle.load(process.stdout)
        except EOFError:
            status, self._process = process.wait(), None
        # Python exits with 1 after an exception, which can only be the scorecard's own.
        if status == 1:
            print(f"{job.problem}: could not be posed or judged", file=sys.stderr)
            return None
        return Result(Outcome.OUT_OF_TIME if status == -signal.SIGPROF else Outcome.CRASH)

    def close(self) -> None:
        if self._process:
            self._process.communicate()


def run_all(jobs: Iterable[Job], processes: int | None = None) -> dict[Job, Result]:
    """The result of each job that could be run."""
    compiler.prepare_compiler()
    jobs, idle = list(jobs), SimpleQueue()
    # The members of a family stay in one process, as they share their kernels.
    batches = defaultdict(list)
    for job in jobs:
        batches[job.problem.split(" ")[0]].append(job)

    def run_batch(batch: list[Job]) -> dict[Job, Result | None]:
        worker = idle.get()
        try:
            return {job: worker.run(job) for job in batch}
        finally:
            idle.put(worker)

    workers = [Worker() for _ in range(processes or min(os.cpu_count() or 1, 8))]
    for worker in workers:
        idle.put(worker)
    try:
        with ThreadPoolExecutor(len(workers)) as threads:
            results = {job: result for done in threads.map(run_batch, batches.values()) for job, result in done.items()}
    finally:
        for worker in workers:
            worker.close()
    return {job: results[job] for job in jobs if results[job]}
