"""Measures what profiling or checking costs the benchmark's real programs, in CPU time."""
import argparse
import os
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from suite import catalog

# A program that comes with each server.
SERVERS = {"redis": "redis-benchmark", "mariadb": "mariadb-slap"}


def start(workload: catalog.Workload, settings: tuple[str, ...]) -> subprocess.Popen[bytes]:
    cpu = {min(os.sched_getaffinity(0))}
    return subprocess.Popen(["env", *workload.settings, *settings, *workload.command],
                            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
                            stderr=subprocess.DEVNULL,
                            preexec_fn=lambda: os.sched_setaffinity(0, cpu))


def cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime


def measure(twins: tuple[catalog.Workload, ...], library: Path, setting: str,
            runs: int) -> list[float]:
    """The quartiles of the ratio between two runs, with and without the setting. The two take turns
    on one CPU, so that a machine whose speed keeps changing gives both the same."""
    plain = (f"LD_PRELOAD={library}",)
    pair = [plain, (*plain, setting)]
    ratios = []
    for _ in range(runs):
        pair.reverse()  # the first to start gains from the pages that the last runs have left
        processes = {settings: start(twin, settings) for twin, settings in zip(twins, pair)}
        seconds = {settings: cpu_seconds(process) for settings, process in processes.items()}
        if any(process.returncode != 0 for process in processes.values()):
            raise SystemExit(f"{twins[0].name} failed: {' '.join(twins[0].command)}")
        ratios.append(seconds[(*plain, setting)] / seconds[plain])
    return statistics.quantiles(ratios, method="inclusive")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", nargs="?", type=Path, default=Path("build/libpoolalloc.so"))
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--checking", action="store_true", help="in place of profiling")
    arguments = parser.parse_args()
    if not os.path.isfile(arguments.library):
        parser.error(f"there is no {arguments.library}; build it first")
    if arguments.runs < 2:
        parser.error("--runs must be at least 2")
    print("| Program | CPU time, over that without |\n|---|---|")
    medians = []
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        for twins in zip(catalog.real_programs(Path(one)), catalog.real_programs(Path(other))):
            workload = twins[0]
            if workload.group != "real":
                continue
            program = SERVERS.get(workload.name, workload.command[0])
            if shutil.which(program) is None:
                print(f"| {workload.name} | {program} is not installed |")
                continue
            with tempfile.TemporaryDirectory() as profiles:
                setting = ("POOLALLOC_CHECK=1" if arguments.checking
                           else f"POOLALLOC_PROFILE={profiles}/heap")
                low, median, high = measure(twins, arguments.library.resolve(), setting,
                                            arguments.runs)
                if not arguments.checking and not os.listdir(profiles):
                    raise SystemExit(f"{workload.name} wrote no profile: was the library loaded?")
            print(f"| {workload.name} | {median:.3f} ({low:.2f} to {high:.2f}) |", flush=True)
            medians.append(median)
    if medians:
        print(f"| geometric mean | {statistics.geometric_mean(medians):.3f} |")


if __name__ == "__main__":
    main()
