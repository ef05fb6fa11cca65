"""What is measured, and under which allocators."""
import dataclasses
import os
import subprocess
from pathlib import Path

PROGRAMS = Path(__file__).resolve().parents[1] / "programs"

OURS = "poolalloc"
NO_RSEQ = "poolalloc-no-rseq"
NO_HUGE = "poolalloc-no-huge"
VARIANTS = (NO_RSEQ, NO_HUGE)

GROUPS = ("synthetic", "real", "latency", "memory", "epoch")
TIMED_GROUPS = ("synthetic", "real")
TIMED_MEMORY_CASES = ("grow-buffers", "sparse-calloc")
# These mostly sleep, so their allocators run side by side.
SLEEPY_MEMORY_CASES = ("steady", "drift")
# So do these in a quick run. But the others' bursts can then take the CPUs from one that is
# returning memory against the clock.
IDLE_MEMORY_CASES = ("idle-threads", "idle-single", "idle-forked")


@dataclasses.dataclass(frozen=True)
class Allocator:
    name: str
    library: str
    settings: tuple[str, ...] = ()
    groups: tuple[str, ...] = ("synthetic", "real", "latency", "memory")


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    group: str
    description: str
    command: tuple[str, ...]
    settings: tuple[str, ...] = ()
    scale: float = 1


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def allocators(build: Path) -> list[Allocator]:
    """poolalloc first, then the installed peers, each also at its best, then our variants."""
    ours = str(build / "libpoolalloc.so")
    timed = ("synthetic", "real", "latency")
    result = [Allocator(OURS, ours, groups=GROUPS)]
    for line in output_of(str(build / "bench/measure"), "--peers").splitlines():
        name, library = line.split("=", 1)
        result.append(Allocator(name, library))
        if name == "jemalloc":
            result += [
                Allocator("jemalloc-thp", library,
                          ("MALLOC_CONF=thp:always,metadata_thp:auto",), timed),
                Allocator("jemalloc-bg", library,
                          ("MALLOC_CONF=background_thread:true",), ("memory",))]
        elif name == "mimalloc":
            # The option was renamed in mimalloc 2.1.
            settings = ("MIMALLOC_LARGE_OS_PAGES=1", "MIMALLOC_ALLOW_LARGE_OS_PAGES=1")
            result.append(Allocator("mimalloc-large", library, settings, timed))
    return result + [
        Allocator(NO_RSEQ, ours, ("GLIBC_TUNABLES=glibc.pthread.rseq=0",), ("synthetic",)),
        Allocator(NO_HUGE, ours, ("POOLALLOC_HUGE_PAGES=0",), ("synthetic", "real", "memory"))]


def python_program() -> str:
    """The system's CPython, not a version manager's wrapper script."""
    return "/usr/bin/python3" if os.path.exists("/usr/bin/python3") else "python3"


def real_programs(scratch: Path) -> list[Workload]:
    return [
        Workload("python", "real", "CPython with PYTHONMALLOC=malloc: parsing, compiling, JSON",
                 (python_program(), str(PROGRAMS / "python_job.py")),
                 ("PYTHONMALLOC=malloc", "PYTHONHASHSEED=1")),
        Workload("g++", "real", "g++ -O2 on a file that uses the standard containers",
                 ("g++", "-std=c++17", "-O2", "-S", "-o", "/dev/null", "-x", "c++",
                  str(PROGRAMS / "compiler_job.txt"))),
        Workload("sqlite3", "real", "50,000 rows in memory: inserted, indexed, joined, updated",
                 ("sqlite3", "-bail", "-init", str(PROGRAMS / "sqlite_job.sql"), ":memory:",
                  ".quit")),
        Workload("redis", "real", "redis-server under redis-benchmark on loopback, pipelined",
                 ("bash", str(PROGRAMS / "redis_job.sh"), str(scratch))),
        Workload("rocksdb", "real", "RocksDB's db_bench, threaded C++: 4 threads write and read",
                 ("db_bench", "--benchmarks=fillrandom,readrandom,seekrandom", "--threads=4",
                  "--num=10000", "--reads=6000", "--seed=1", "--disable_wal=1",
                  "--compression_type=none", "--write_buffer_size=1048576", "--cache_size=1048576",
                  "--progress_reports=0", f"--db={scratch}/rocksdb")),
    ]


def own_workloads(program: Path, group: str, scale: float,
                  drift_seconds: float = 0) -> list[Workload]:
    listed = (line.split(None, 1) for line in output_of(str(program), "--list").splitlines())
    return [Workload(name, "latency" if name == "latency" else group, description,
                     (str(program), name, str(drift_seconds / 600 if name == "drift" else scale)),
                     scale=scale)
            for name, description in listed]


def workloads(build: Path, scratch: Path, scale: float, drift_seconds: float) -> list[Workload]:
    found = (own_workloads(build / "bench/workloads", "synthetic", scale)
             + real_programs(scratch)
             + own_workloads(build / "bench/memory-cases", "memory", scale, drift_seconds))
    epoch_program = build / "bench/epoch-cost"
    if epoch_program.exists():  # a build of the tests leaves it out
        found += own_workloads(epoch_program, "epoch", scale)
    return sorted(found, key=lambda workload: GROUPS.index(workload.group))
