"""Measures what profiling and checking cost the benchmark's real programs, in CPU time."""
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


def measure(workload: catalog.Workload, library: Path, scratch: Path, runs: int) -> list[str]:
    """For each option, the median and quartiles of the ratios between neighbouring runs."""
    preload = f"LD_PRELOAD={library}"
    ratios: dict[str, list[float]] = {f"POOLALLOC_PROFILE={scratch}/heap": [],
                                      "POOLALLOC_CHECK=1": []}
    for _ in range(runs):
        plain = cpu_seconds(workload, (preload,))
        for setting, found in ratios.items():
            found.append(cpu_seconds(workload, (preload, setting)) / plain)
        profiles = list(scratch.glob("heap.*"))
        if not profiles:
            raise SystemExit(f"{workload.name} wrote no profile: was {library} loaded?")
        for profile in profiles:
            profile.unlink()
    return ["{1:.2f} ({0:.2f} to {2:.2f})".format(*statistics.quantiles(found, method="inclusive"))
            for found in ratios.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", nargs="?", type=Path, default=Path("build/libpoolalloc.so"))
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--program", help="only this one")
    arguments = parser.parse_args()
    if not os.path.isfile(arguments.library):
        parser.error(f"there is no {arguments.library}; build it first")
    if arguments.runs < 2:
        parser.error("--runs must be at least 2")
    print("| Program | Profiling | Checking |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for workload in catalog.real_programs(Path(folder)):
            if arguments.program not in (None, workload.name):
                continue
            program = SERVERS.get(workload.name, workload.command[0])
            if shutil.which(program) is None:
                cells = [f"{program} is not installed", ""]
            else:
                cells = measure(workload, arguments.library.resolve(), Path(folder), arguments.runs)
            print(f"| {workload.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
