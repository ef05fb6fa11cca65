"""Measures what profiling or checking costs the benchmark's real programs, in CPU time."""
import argparse
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from suite import catalog

# A program that comes with each server.
SERVERS = {"redis": "redis-benchmark", "mariadb": "mariadb-slap"}


def cpu_seconds(workload: catalog.Workload, settings: tuple[str, ...]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(["env", *workload.settings, *settings, *workload.command], check=True,
                   stdin=subprocess.DEVNULL, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measure(workload: catalog.Workload, library: Path, setting: str, runs: int) -> str:
    """The median and quartiles of the ratios between neighbouring runs, with and without it."""
    plain = (f"LD_PRELOAD={library}",)
    pair = [plain, (*plain, setting)]
    ratios = []
    for _ in range(runs):
        pair.reverse()  # a run gains from the pages that the one before has left
        seconds = {settings: cpu_seconds(workload, settings) for settings in pair}
        ratios.append(seconds[(*plain, setting)] / seconds[plain])
    return "{1:.2f} ({0:.2f} to {2:.2f})".format(*statistics.quantiles(ratios, method="inclusive"))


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
    with tempfile.TemporaryDirectory() as folder:
        for workload in catalog.real_programs(Path(folder)):
            program = SERVERS.get(workload.name, workload.command[0])
            if shutil.which(program) is None:
                print(f"| {workload.name} | {program} is not installed |")
                continue
            with tempfile.TemporaryDirectory() as profiles:
                setting = ("POOLALLOC_CHECK=1" if arguments.checking
                           else f"POOLALLOC_PROFILE={profiles}/heap")
                cost = measure(workload, arguments.library.resolve(), setting, arguments.runs)
                if not arguments.checking and not os.listdir(profiles):
                    raise SystemExit(f"{workload.name} wrote no profile: was the library loaded?")
            print(f"| {workload.name} | {cost} |", flush=True)


if __name__ == "__main__":
    main()
