"""Runs a workload through `measure`, which shares its code with `poolalloc compare`."""
import concurrent.futures
import json
import os
import subprocess
from pathlib import Path
from typing import Any, Iterator

from .catalog import (OURS, TIMED_EXCEPTIONS, TIMED_MEMORY_CASES, UNTIMED, Allocator, Workload,
                      output_of)

# By allocator: "error", and for each metric its median, range, samples and ratio.
Outcomes = dict[str, dict[str, Any]]

TUNING_PREFIXES = ("POOLALLOC_", "MALLOC_", "MIMALLOC_", "TCMALLOC_", "GLIBC_TUNABLES",
                   "LD_PRELOAD")
TIMEOUT_SECONDS = 120
GIB = 1 << 30


def interleaved(build: Path, workload: Workload, allocators: list[Allocator],
                rounds: int, warm: bool = False) -> Outcomes:
    if not allocators:
        return {}
    timeout = 0 if workload.name == "drift" else TIMEOUT_SECONDS
    warm_up = workload.group == "real" and not warm
    words = [str(build / "bench/measure"), str(rounds), str(int(warm_up)), str(timeout)]
    for allocator in allocators:
        words.append(f"{allocator.name}={allocator.library}")
        for setting in allocator.settings + workload.settings:
            words += ["--set", setting]
    untuned = {name: value for name, value in os.environ.items()
               if not name.startswith(TUNING_PREFIXES)}
    output = subprocess.run([*words, "--", *workload.command], env=untuned, check=True,
                            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE).stdout
    return {outcome.pop("name"): outcome for outcome in json.loads(output)["allocators"]}


def is_timed(workload: Workload) -> bool:
    return not workload.matches(*UNTIMED) or workload.matches(*TIMED_EXCEPTIONS)


def entrants(workload: Workload, allocators: list[Allocator]) -> list[Allocator]:
    return [allocator for allocator in allocators if workload.matches(*allocator.runs)]


def timed(build: Path, workload: Workload, allocators: list[Allocator], rounds: int) -> Outcomes:
    allocators = entrants(workload, allocators)
    once = [allocator for allocator in allocators if workload.matches(*allocator.runs_once)]
    if workload.matches(*TIMED_MEMORY_CASES, "big"):
        # The target is set against glibc. Some of the others take many seconds.
        once = [allocator for allocator in allocators if allocator.name not in (OURS, "glibc")]
    repeated = [allocator for allocator in allocators if allocator not in once]
    return {**interleaved(build, workload, repeated, rounds),
            **interleaved(build, workload, once, 1, warm=True)}


def together(build: Path, workload: Workload, allocators: list[Allocator], rounds: int) -> Outcomes:
    """For a paced workload that reports its CPU time: all see the machine at the same speed."""
    with concurrent.futures.ThreadPoolExecutor() as pool:
        parts = pool.map(lambda allocator: interleaved(build, workload, [allocator], rounds),
                         entrants(workload, allocators))
        return {name: outcome for part in parts for name, outcome in part.items()}


def runs_at_once(build: Path) -> int:
    """Of memory cases, which mostly sleep."""
    if output_of(str(build / "bench/measure"), "--sharing").strip() != "1":
        return 1
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(5 * len(os.sched_getaffinity(0)), memory // (2 * GIB)))


def untimed(build: Path, workloads: list[Workload], allocators: list[Allocator],
            at_once: int) -> Iterator[tuple[Workload, Outcomes]]:
    pool = concurrent.futures.ThreadPoolExecutor(at_once)
    try:
        started = [(workload, [pool.submit(interleaved, build, workload, [allocator], 1)
                               for allocator in entrants(workload, allocators)])
                   for workload in workloads]
        for workload, parts in started:
            yield workload, {name: outcome for part in parts
                             for name, outcome in part.result().items()}
    finally:
        pool.shutdown(cancel_futures=True)
