"""What the benchmarks share: tables, timing, cores and figures."""

import multiprocessing
import os
import queue
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax

DOCS = Path(__file__).parents[1] / "docs"


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def print_table(header, rows) -> None:
    """In Markdown, a row at a time."""
    print("\n| " + " | ".join(map(str, header)) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def timed(call):
    """The result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def best_times(*calls, repeats: int = 5) -> list[float]:
    """The least time of each warm call. They take turns, so that drift hits all alike."""
    rounds = [[timed(call)[1] for call in calls] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def _prepare(cores: int | None, devices: int | None) -> None:
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", devices)
    use_float64()


def pool(workers: int | None = None, cores: int | None = None, devices: int | None = None):
    """Fresh float64 processes, since JAX cannot be forked."""
    return ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _prepare, (cores, devices)
    )


def in_parallel(function, jobs) -> list:
    with pool() as workers:
        return list(workers.map(function, jobs))


def in_new_process(function, *args, cores: int | None = None, devices: int | None = None):
    """With nothing compiled, and a peak memory of its own."""
    with pool(1, cores, devices) as worker:
        return worker.submit(function, *args).result()


def on_own_cores(function, jobs) -> list:
    """Run each job in a new process on one core, as many at once as there are cores."""
    free = queue.SimpleQueue()
    for core in os.sched_getaffinity(0):
        free.put(core)

    def run(job):
        core = free.get()
        os.sched_setaffinity(0, [core])  # of this thread, which the new process inherits
        try:
            return in_new_process(function, *job)
        finally:
            free.put(core)

    with ThreadPoolExecutor(free.qsize()) as threads:
        return list(threads.map(run, jobs))


def peak_megabytes() -> float:
    """Linux's own count. `getrusage` would include the parent's peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def save_figure(figure, name: str) -> None:
    path = DOCS / "images" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"Wrote docs/images/{path.name}")
