"""What is measured, and under which allocators."""
import dataclasses
import fnmatch
import os
import subprocess
import sys
from pathlib import Path
from typing import Iterator

SOURCE = Path(__file__).resolve().parents[2]
PROGRAMS = SOURCE / "bench/programs"

OURS = "poolalloc"
EARLIER = "poolalloc-earlier"
NO_RSEQ = "poolalloc-no-rseq"
NO_HUGE = "poolalloc-no-huge"
# By the percentage of the limit that is alive in CHURN.
LIMITED = {70: "poolalloc-limit-70", 88: "poolalloc-limit-88"}
VARIANTS = (EARLIER, NO_RSEQ, NO_HUGE, *LIMITED.values())

BASELINES = ("glibc", "jemalloc")

CHURN = "cliff/churn"
CHURN_LIVE_MIB = 279

# In "self", poolalloc is compared only with itself or with an earlier build.
DEFAULT_GROUPS = ("synthetic", "burst", "real", "aged", "latency", "order", "big", "cliff", "sweep",
                  "self", "long-lived", "memory", "sparse")
# These run when they are named, and with --full.
SLOW_GROUPS = ("footprint", "pauses", "forks", "services", "epoch")
GROUPS = (*DEFAULT_GROUPS, *SLOW_GROUPS)
TIMED_GROUPS = ("synthetic", "real")
MEMORY_GROUPS = ("long-lived", "memory", "sparse")
SPEED_GROUPS = ("synthetic", "burst", "real", "aged", "latency")
# What is judged against glibc and jemalloc. The other pauses differ only in settings of ours.
BASELINE_WORK = ("order", "big/[!p]*", "footprint", "forks", "services", "pauses/thread/*",
                 "pauses/refused", "pauses/crowd-*K", "pauses/many-threads")
PEER_GROUPS = (*SPEED_GROUPS, "cliff", "sweep", *MEMORY_GROUPS, *BASELINE_WORK)
# No figure of these is a time, so they run side by side; but for the exceptions.
UNTIMED = (*MEMORY_GROUPS, "order", "footprint", "forks", "services")
TIMED_MEMORY_CASES = ("grow-buffers", "sparse-calloc")
TIMED_EXCEPTIONS = (*TIMED_MEMORY_CASES, "forks/time-*", "services/*-load")
# In which an earlier build shows what "as good as before" means.
HEALING_CASES = ("ebb", "redis-ebb", "survivors")
IDLE_CASES = ("idle-threads", "idle-single", "idle-forked")
# Any other workload is in the group that its name begins with, or else in its program's.
GROUP_BY_NAME = {"latency": "latency", "address-space": "self", "swing": "self"}

# The memory cases that the manual shows.
MEMORY_HEADLINES = ("ebb", "redis-ebb", "drifting", "survivors", "mid", "wide", "idle-threads",
                    "many-threads", "sparse/survivors", "sparse/stacks-1M", "sparse/tables-128K",
                    "sparse/buffers-16K", "sparse/doubling")
# The default run spends its time on the peers that come closest, and those that a target names.
# By peer: what it runs, and where it gets only one round.
DEFAULT_SHARES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "glibc": ((*SPEED_GROUPS, "cliff", "sweep", "memory", "sparse", *MEMORY_HEADLINES,
               *BASELINE_WORK),
              ("synthetic", "burst")),
    "jemalloc": (PEER_GROUPS, ("synthetic", "burst")),
    "jemalloc-thp": (("real", "aged", "latency"), ()),
    "jemalloc-bg": (("idle-threads", "ebb"), ()),
    "mimalloc": ((), ()),
    "mimalloc-large": (SPEED_GROUPS, ("synthetic", "burst")),
    "mimalloc3": ((*SPEED_GROUPS, "sweep"), ("synthetic", "burst", "real")),
    "mimalloc3-next": ((*SPEED_GROUPS, "order", "sweep", *MEMORY_HEADLINES), ()),
    "gperftools": (SPEED_GROUPS, ("synthetic", "burst", "real")),
}


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    group: str
    description: str
    command: tuple[str, ...]
    settings: tuple[str, ...] = ()

    def matches(self, *patterns: str) -> bool:
        return any(pattern == self.group or fnmatch.fnmatchcase(self.name, pattern)
                   for pattern in patterns)


@dataclasses.dataclass(frozen=True)
class Allocator:
    name: str
    library: str
    settings: tuple[str, ...] = ()
    # The groups and workloads that it runs, and those of them in which it gets only one round.
    runs: tuple[str, ...] = PEER_GROUPS
    runs_once: tuple[str, ...] = ()


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def loads(library: Path) -> bool:
    """One from a later release of Debian may need a later glibc."""
    trial = subprocess.run(["env", f"LD_PRELOAD={library}", "true"], capture_output=True)
    if trial.returncode != 0:
        print(f"Going on without {library}, which does not load here.", file=sys.stderr)
    return trial.returncode == 0


def peer_libraries(build: Path) -> dict[str, str]:
    """Those that are installed, and those that scripts/bench.sh unpacks."""
    listed = output_of(str(build / "bench/measure"), "--peers").splitlines()
    found = dict(line.split("=", 1) for line in listed)
    for name in ("mimalloc3", "mimalloc3-next"):
        unpacked = SOURCE.glob(f"build/unpacked/{name}/usr/lib/*/libmimalloc.so.3")
        found.update((name, str(library)) for library in filter(loads, unpacked))
    return found


def peers(build: Path) -> Iterator[Allocator]:
    """Each also at its best settings."""
    for name, library in peer_libraries(build).items():
        yield Allocator(name, library)
        if name == "jemalloc":
            yield Allocator("jemalloc-thp", library, ("MALLOC_CONF=thp:always,metadata_thp:auto",),
                            SPEED_GROUPS)
            yield Allocator("jemalloc-bg", library, ("MALLOC_CONF=background_thread:true",),
                            MEMORY_GROUPS)
        elif name == "mimalloc":
            # The option was renamed in mimalloc 2.1.
            settings = ("MIMALLOC_LARGE_OS_PAGES=1", "MIMALLOC_ALLOW_LARGE_OS_PAGES=1")
            yield Allocator("mimalloc-large", library, settings, SPEED_GROUPS)


def in_default_run(peer: Allocator) -> Allocator:
    runs, runs_once = DEFAULT_SHARES.get(peer.name, (SPEED_GROUPS, ()))
    return dataclasses.replace(peer, runs=runs, runs_once=runs_once)


def allocators(build: Path, full: bool) -> list[Allocator]:
    """poolalloc first, then the peers, then our variants."""
    ours = str(build / "libpoolalloc.so")
    result = [Allocator(OURS, ours, runs=GROUPS),
              *(peer if full else in_default_run(peer) for peer in peers(build))]
    result.append(Allocator(NO_RSEQ, ours, ("GLIBC_TUNABLES=glibc.pthread.rseq=0",),
                            ("synthetic",), ("synthetic",)))
    result.append(Allocator(NO_HUGE, ours, ("POOLALLOC_HUGE_PAGES=0",),
                            ("synthetic", "real", "memory") if full else ()))
    return result + [
        Allocator(name, ours, (f"POOLALLOC_MEMORY_LIMIT={CHURN_LIVE_MIB * 100 // percent}M",),
                  (CHURN,)) for percent, name in LIMITED.items()]


def earlier_build(library: str) -> Allocator:
    return Allocator(EARLIER, library, (),
                     ("synthetic", "real", "swing", "forks/time-*", *HEALING_CASES, *IDLE_CASES))


def python_program() -> str:
    """The system's CPython, not a version manager's wrapper script."""
    return "/usr/bin/python3" if os.path.exists("/usr/bin/python3") else "python3"


def real_programs(scratch: Path) -> list[Workload]:
    on_malloc = ("PYTHONMALLOC=malloc", "PYTHONHASHSEED=1")
    return [
        Workload("aged/python", "aged",
                 "CPython with PYTHONMALLOC=malloc: 20 jobs of four kinds in one process",
                 (python_program(), str(PROGRAMS / "python_jobs.py")), on_malloc),
        Workload("python", "real", "CPython with PYTHONMALLOC=malloc: parsing, compiling, JSON",
                 (python_program(), str(PROGRAMS / "python_job.py")), on_malloc),
        Workload("lua", "real", "Lua, which allocates only through realloc: tables, strings, trees",
                 ("lua5.4", str(PROGRAMS / "lua_job.lua"))),
        Workload("g++", "real", "g++ -O2 on a file that uses the standard containers",
                 ("g++", "-std=c++17", "-O2", "-S", "-o", "/dev/null", "-x", "c++",
                  str(PROGRAMS / "compiler_job.txt"))),
        Workload("sqlite3", "real", "50,000 rows in memory: inserted, indexed, joined, updated",
                 ("sqlite3", "-bail", "-init", str(PROGRAMS / "sqlite_job.sql"), ":memory:",
                  ".quit")),
        Workload("redis", "real", "redis-server under redis-benchmark on loopback, pipelined",
                 ("bash", str(PROGRAMS / "redis_job.sh"), str(scratch))),
        Workload("mariadb", "real", "MariaDB on loopback, with a thread for each of 8 clients",
                 ("bash", str(PROGRAMS / "mariadb_job.sh"), str(scratch))),
        Workload("rocksdb", "real", "RocksDB's db_bench, threaded C++: 4 threads write and read",
                 ("db_bench", "--benchmarks=fillrandom,readrandom,seekrandom", "--threads=4",
                  "--num=10000", "--reads=6000", "--seed=1", "--disable_wal=1",
                  "--compression_type=none", "--write_buffer_size=1048576", "--cache_size=1048576",
                  "--progress_reports=0", f"--db={scratch}/rocksdb")),
    ]


def own_workloads(program: Path, group: str, scale: float,
                  drift_seconds: float = 0) -> list[Workload]:
    listed = (line.split(None, 1) for line in output_of(str(program), "--list").splitlines())
    return [Workload(name,
                     name.split("/")[0] if "/" in name else GROUP_BY_NAME.get(name, group),
                     description,
                     (str(program), name, str(drift_seconds / 600 if name == "drift" else scale)))
            for name, description in listed]


def workloads(build: Path, scratch: Path, scale: float, drift_seconds: float) -> list[Workload]:
    found = (own_workloads(build / "bench/workloads", "synthetic", scale)
             + real_programs(scratch)
             + own_workloads(build / "bench/sweep-cells", "sweep", scale)
             + own_workloads(build / "bench/long-lived", "long-lived", scale, drift_seconds)
             + own_workloads(build / "bench/memory-cases", "memory", scale)
             + own_workloads(build / "bench/real-services", "services", scale))
    epoch_program = build / "bench/epoch-cost"
    if epoch_program.exists():  # a build of the tests leaves it out
        found += own_workloads(epoch_program, "epoch", scale)
    return sorted(found, key=lambda workload: GROUPS.index(workload.group))
