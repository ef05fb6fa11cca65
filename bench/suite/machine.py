"""The hardware and the versions that a run was made with."""
import gzip
import os
import platform
import re
import subprocess
from pathlib import Path

from .catalog import PROGRAMS, Allocator, Workload, python_program

VERSION_COMMANDS = {"python": python_program(), "g++": "g++", "sqlite3": "sqlite3",
                    "redis": "redis-benchmark", "rocksdb": "db_bench", "mariadb": "mariadb"}


def _ask(*command: str) -> str:
    """The command's output, or nothing if it is missing or fails."""
    try:
        result = subprocess.run(command, capture_output=True, text=True,
                                env={**os.environ, "LC_ALL": "C"})
    except OSError:
        return ""
    return result.stdout.strip() if result.returncode == 0 else ""


def _find(pattern: str, text: str) -> str:
    match = re.search(pattern, text, re.MULTILINE)
    return match[1] if match else "unknown"


def hardware() -> str:
    cpus = _ask("lscpu")
    model = _find(r"^Model name:\s*(.*)", cpus)
    nodes = _find(r"^NUMA node\(s\):\s*(.*)", cpus)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    huge_pages = _find(r"\[(\w+)\]", _ask("cat", "/sys/kernel/mm/transparent_hugepage/enabled"))
    return (f"{model}{', virtual' if 'Hypervisor vendor' in cpus else ''}; "
            f"CPUs: {len(os.sched_getaffinity(0))}; NUMA nodes: {nodes}; {memory:.0f} GiB; "
            f"Linux {platform.release().split('-')[0]} on {platform.machine()}; "
            f"transparent huge pages: {huge_pages}")


def allocator_version(allocator: Allocator, build: Path) -> str:
    library = Path(allocator.library).resolve()
    if library == (build / "libpoolalloc.so").resolve():
        commit = _ask("git", "-C", str(PROGRAMS), "describe", "--always", "--dirty")
        return library.name.split(".so.")[-1] + (f" ({commit})" if commit else "")
    for changelog in library.parent.glob("../../share/doc/libmimalloc3/changelog.Debian.gz"):
        if allocator.name.startswith("mimalloc3"):  # which may be only unpacked
            return _find(r"\((.*?)\)", gzip.decompress(changelog.read_bytes()).decode())
    owner = _ask("dpkg-query", "--search", f"*/{library.parent.name}/{library.name}")
    version = _ask("dpkg-query", "--show", "--showformat=${Version}", owner.split(": ")[0])
    return version if owner and version else library.name


def program_version(workload: Workload) -> str:
    command = ("lua5.4", "-v") if workload.name == "lua" else (
        VERSION_COMMANDS[workload.name], "--version")
    return _find(r"(\d+\.\d+\.\d+)", _ask(*command))
