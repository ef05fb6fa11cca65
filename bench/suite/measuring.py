"""Runs a workload through `measure`, which shares its code with `poolalloc compare`."""
import concurrent.futures
import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from .catalog import (IDLE_MEMORY_CASES, OURS, SLEEPY_MEMORY_CASES, TIMED_MEMORY_CASES, Allocator,
                      Workload)

# By allocator: "error", and for each metric its median, range, samples and ratio.
Outcomes = dict[str, dict[str, Any]]

TUNING_PREFIXES = ("POOLALLOC_", "MALLOC_", "MIMALLOC_", "TCMALLOC_", "GLIBC_TUNABLES",
                   "LD_PRELOAD")
TIMEOUT_SECONDS = 120
# Between the starts of runs side by side, so that each has the CPUs to itself for its burst.
STAGGER_SECONDS = 0.6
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


def side_by_side(build: Path, workload: Workload, allocators: list[Allocator]) -> Outcomes:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with concurrent.futures.ThreadPoolExecutor(max(1, memory // (2 * GIB))) as pool:
        parts = []
        for allocator in allocators:
            parts.append(pool.submit(interleaved, build, workload, [allocator], 1))
            time.sleep(STAGGER_SECONDS * workload.scale)
        return {name: outcome for part in parts for name, outcome in part.result().items()}


def measure(build: Path, workload: Workload, allocators: list[Allocator], rounds: int,
            quick: bool) -> Outcomes:
    allocators = [allocator for allocator in allocators if workload.group in allocator.groups]
    if workload.name in TIMED_MEMORY_CASES:
        # The target is set against glibc. Some of the others take many seconds, and run once.
        repeated = [allocator for allocator in allocators if allocator.name in (OURS, "glibc")]
        once = [allocator for allocator in allocators if allocator not in repeated]
        return {**interleaved(build, workload, repeated, rounds),
                **interleaved(build, workload, once, 1)}
    if workload.name in SLEEPY_MEMORY_CASES or (quick and workload.name in IDLE_MEMORY_CASES):
        return side_by_side(build, workload, allocators)
    return interleaved(build, workload, allocators, 1 if workload.group == "memory" else rounds)
