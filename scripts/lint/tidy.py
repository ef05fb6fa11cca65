"""Runs clang-tidy on the given files, on all CPUs.

Usage: tidy.py BUILD_DIR FILE...

A file gets the flags of its first entry in the build's compilation database. One that the build
does not compile gets those in the compile_flags.txt of its folder, if any, after DEFAULT_FLAGS.

clang-tidy spends most of its time in system headers, so files with compatible flags are checked as
one translation unit. Those that do not compile beside the others, because their private names
clash, are split off into a unit of their own.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DEFAULT_FLAGS = ["-std=c++20", *(f"-I{ROOT / name}" for name in ("src", "include", "tests"))]
# Search paths and macros that hold a string change nothing for a file that does not need them.
SHAREABLE_FLAG = re.compile(r'-I|-D\w+="')
# clang-tidy insists on one check; this one looks at almost nothing.
PARSE_ONLY = "--checks=-*,cert-flp30-c"


def read_database(build_dir: Path) -> dict[Path, list[str]]:
    """Maps each compiled file to the flags that decide how it is parsed."""
    flags: dict[Path, list[str]] = {}
    for entry in json.loads((build_dir / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"])
        kept = []
        for word, following in zip(words, words[1:]):
            if word == "-isystem":
                kept.append(word + following)
            elif re.match(r"-(I|D|U|std=|f(no-)?(exceptions|rtti))", word):
                kept.append(word)
        flags.setdefault(Path(entry["file"]).resolve(), kept)
    return flags


def flags_outside_build(source: Path) -> list[str]:
    listing = source.with_name("compile_flags.txt")
    return DEFAULT_FLAGS + (listing.read_text().split() if listing.exists() else [])


def run_tidy(sources: list[Path], flags: list[str], *options: str) -> str:
    """Checks the files as one unit. Returns the complaints, if there are any."""
    with tempfile.NamedTemporaryFile("w", suffix=".cpp") as unit:
        for index, source in enumerate(sources):
            unit.write(f'#define main main_{index}\n#include "{source}"  // NOLINT\n#undef main\n')
        unit.flush()
        result = subprocess.run(
            ["clang-tidy", "--quiet", f"--config-file={ROOT / '.clang-tidy'}", *options,
             unit.name if len(sources) > 1 else str(sources[0]), "--", "-ferror-limit=0", *flags],
            cwd=sources[0].parent, capture_output=True, text=True, check=False)
    if result.returncode == 0:
        return ""
    return result.stdout or f"clang-tidy exited with {result.returncode}: {result.stderr}"


def split_into_units(sources: list[Path], flags: list[str]) -> list[list[Path]]:
    errors = run_tidy(sources, flags, PARSE_ONLY) if len(sources) > 1 else ""
    if "clang-diagnostic-error" not in errors:
        return [sources]
    culprits = set(re.findall(r"^(.+?):\d+:\d+: error:", errors, re.MULTILINE))
    apart = [source for source in sources[1:] if str(source) in culprits]
    apart = apart or sources[len(sources) // 2:]
    rest = [source for source in sources if source not in apart]
    return split_into_units(rest, flags) + split_into_units(apart, flags)


def is_clean(group: dict[Path, list[str]]) -> bool:
    flags = list(dict.fromkeys(flag for flags in group.values() for flag in flags))
    complaints = "".join(run_tidy(unit, flags) for unit in split_into_units(list(group), flags))
    print(complaints, end="", flush=True)
    return not complaints


def main(build_dir: str, *names: str) -> int:
    database = read_database(Path(build_dir))
    groups: dict[frozenset[str], dict[Path, list[str]]] = {}
    for source in (Path(name).resolve() for name in names):
        flags = database.get(source) or flags_outside_build(source)
        key = frozenset(flag for flag in flags if not SHAREABLE_FLAG.match(flag))
        groups.setdefault(key, {})[source] = flags
    jobs = int(os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or len(os.sched_getaffinity(0)))
    with ThreadPoolExecutor(jobs) as pool:
        largest_first = sorted(groups.values(), key=len, reverse=True)
        return 0 if all(list(pool.map(is_clean, largest_first))) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
