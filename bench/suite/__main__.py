"""The command line of scripts/bench.sh."""
import argparse
import dataclasses
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from . import catalog, page, report, session
from .catalog import LIMITED, OURS, SOURCE, Allocator, Workload
from .results import Results

REMATCH_MINUTES = 15


def positive(text: str) -> float:
    if not 0 < float(text) < 1e6:
        raise ValueError
    return float(text)


def count(text: str) -> int:
    return int(positive(str(int(text))))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench.sh", allow_abbrev=False,
        description="Measures poolalloc beside other allocators, for about 13 minutes.")
    add = parser.add_argument
    add("filters", nargs="*", metavar="FILTER",
        help=f"a workload, a pattern such as 'burst-*', or a group: {', '.join(catalog.GROUPS)}")
    add("--full", action="store_true",
        help="all peers in all groups, more rounds, a rematch, poolalloc without huge pages, and "
             f"the groups that otherwise run only when named: {', '.join(catalog.SLOW_GROUPS)}")
    add("--list", action="store_true", help="list the workloads and allocators")
    add("--peers", metavar="A,B", help="only these allocators beside poolalloc")
    add("--library", action="append", default=[], metavar="'[NAME=]PATH [VARIABLE=VALUE...]'",
        help="one more allocator, with its settings; may be repeated")
    add("--earlier", metavar="PATH", help="an earlier libpoolalloc.so to compare with")
    add("--rounds", type=count, metavar="N",
        help="runs of each timed workload under each allocator")
    add("--rematch-minutes", type=positive, metavar="M",
        help="measure the close calls among the targets again, for up to this long "
             f"(default: {REMATCH_MINUTES} with --full)")
    add("--scale", type=positive, default=1.0, metavar="X",
        help="multiply the work of all but the real programs; no target is judged")
    add("--drift-seconds", type=positive, default=600.0, metavar="S",
        help="the length of 'drift', which runs only when named (default 600)")
    add("--output", type=Path, metavar="DIRECTORY", help="for the report (default BUILD/results)")
    add("--from", dest="saved", type=Path, action="append", metavar="JSON",
        help="report on saved results without measuring; repeat it to merge runs")
    add("--amend", action="store_true",
        help="keep the last results in the output folder for the workloads that do not run")
    add("--update-docs", action="store_true",
        help="rewrite the parts of docs/benchmarks.md whose groups have run")
    add("--build", type=Path, default=SOURCE / "build/benchmarks", help=argparse.SUPPRESS)
    return parser.parse_intermixed_args()


def given_allocator(text: str) -> Allocator:
    first, *settings = shlex.split(text) or [""]
    name, equals, path = first.partition("=")
    if not equals or "/" in name:
        name, path = Path(first).name, first
    if not os.path.isfile(path):
        raise ValueError(f"--library: there is no file '{path}'")
    if not all("=" in setting for setting in settings):
        raise ValueError(f"--library: expected VARIABLE=VALUE after the path in '{text}'")
    return Allocator(name, os.path.abspath(path), tuple(settings))


def choose_allocators(known: list[Allocator], options: argparse.Namespace) -> list[Allocator]:
    by_name = {allocator.name: allocator for allocator in known}
    if options.peers is None:
        chosen = {name: entry for name, entry in by_name.items() if entry.runs}
    else:
        chosen = {name: by_name[name] for name in (OURS, *LIMITED.values())}
        for name in filter(None, str(options.peers).split(",")):
            if name not in by_name:
                raise ValueError(f"unknown peer '{name}'; installed are {', '.join(by_name)}")
            # A peer that is asked for runs every group.
            chosen.setdefault(name, Allocator(name, by_name[name].library, by_name[name].settings))
    if options.earlier:
        if not os.path.isfile(options.earlier):
            raise ValueError(f"--earlier: there is no file '{options.earlier}'")
        chosen[catalog.EARLIER] = catalog.earlier_build(os.path.abspath(options.earlier))
    if options.full or options.rounds:
        chosen = {name: dataclasses.replace(entry, runs_once=()) for name, entry in chosen.items()}
    chosen.update((entry.name, entry) for entry in map(given_allocator, options.library))
    return list(chosen.values())


def choose_workloads(known: list[Workload], options: argparse.Namespace) -> list[Workload]:
    def matches(workload: Workload, pattern: str) -> bool:
        if workload.name == "drift" or (workload.name == "swing" and not options.earlier):
            return pattern == workload.name
        return workload.matches(pattern)

    for pattern in options.filters:
        if not any(matches(workload, pattern) for workload in known):
            raise ValueError(f"no workload matches '{pattern}'; try --list")
    patterns = options.filters or (catalog.GROUPS if options.full else catalog.DEFAULT_GROUPS)
    return [entry for entry in known if any(matches(entry, pattern) for pattern in patterns)]


def typed_command() -> str:
    """Without the options that name files, which mean nothing on another machine."""
    with_path = ("--build", "--output", "--earlier")
    words, skip = ["scripts/bench.sh"], False
    for word in sys.argv[1:]:
        if not skip and word.split("=")[0] not in (*with_path, "--update-docs"):
            words.append(word)
        skip = word in with_path
    return shlex.join(words)


def run(options: argparse.Namespace, known: list[Workload]) -> Results:
    plan = session.Plan(
        build=options.build, output=options.output, command=typed_command(),
        workloads=choose_workloads(known, options),
        allocators=choose_allocators(catalog.allocators(options.build, options.full), options),
        scale=options.scale, full=options.full, rounds=options.rounds,
        rematch_minutes=options.rematch_minutes or (REMATCH_MINUTES if options.full else None))
    if not options.amend:
        return session.Session(plan, known).run()
    # The last results stay as they are until this run is complete.
    last, part = options.output / "results.json", options.output / "amendment"
    if not last.exists():
        raise ValueError(f"--amend: there is no '{last}'")
    part.mkdir(exist_ok=True)
    session.Session(dataclasses.replace(plan, output=part), known).run()
    return load([last, part / "results.json"])


def load(paths: list[Path]) -> Results:
    """A workload in a later file replaces the same one in an earlier file, and its rematches."""
    parts = [json.loads(path.read_text()) for path in paths]
    for path, part in zip(paths, parts):
        if not isinstance(part, dict) or "workloads" not in part:
            raise ValueError(f"{path} is not a results.json of this suite")
        if any(part[key] != parts[0][key] for key in ("hardware", "scale")):
            raise ValueError(f"{path} was measured on other hardware or at another scale")
    for part in parts[1:]:
        rematches = {name: entry for name, entry in parts[0].get("rematches", {}).items()
                     if not any(key.split("/")[0] in part["workloads"] for key in entry["seconds"])}
        parts[0]["rematches"] = {**rematches, **part.get("rematches", {})}
        parts[0]["runs"] += part["runs"]
        parts[0]["workloads"].update(part["workloads"])
        parts[0]["allocators"].update(part["allocators"])
    return Results(parts[0])


def main() -> int:
    options = parse_arguments()
    options.build = options.build.resolve()
    options.output = options.output or options.build / "results"
    options.output.mkdir(parents=True, exist_ok=True)
    if options.saved:
        results = load(options.saved)
    else:
        # In memory where possible: RocksDB syncs its files, and a disk would decide its time.
        with tempfile.TemporaryDirectory(
                dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as scratch:
            known = catalog.workloads(options.build, Path(scratch), options.scale,
                                      options.drift_seconds)
            if options.list:
                for workload in known:
                    print(f"{workload.name:28} {workload.group:10} {workload.description}")
                print("\nAllocators:",
                      *(entry.name for entry in catalog.allocators(options.build, options.full)))
                return 0
            results = run(options, known)
    report.write_files(results, options.output)
    print(report.summary(results))
    print(f"\nThe report, its JSON and its charts are in {options.output}", file=sys.stderr)
    if options.update_docs:
        page.update(results, SOURCE / "docs/benchmarks.md")
    return 1 if results.problems() else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        print(f"scripts/bench.sh: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
