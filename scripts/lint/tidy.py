"""Runs clang-tidy on the given files, on all CPUs.

Usage: tidy.py BUILD_DIR FILE...

A file gets the flags of its first entry in the build's compilation database. One that the build
does not compile gets those in the compile_flags.txt of its folder, if any, after DEFAULT_FLAGS.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DEFAULT_FLAGS = ["-std=c++20", *(f"-I{ROOT / name}" for name in ("src", "include", "tests"))]


def read_database(build_dir: Path) -> dict[Path, list[str]]:
    """Maps each compiled file to the flags that decide how it is parsed."""
    flags: dict[Path, list[str]] = {}
    for entry in json.loads((build_dir / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"])
        kept = []
        for word, following in zip(words, words[1:]):
            if word == "-isystem":
                kept += [word, following]
            elif re.match(r"-(I|D|U|std=|fno-exceptions|fno-rtti)", word):
                kept.append(word)
        flags.setdefault(Path(entry["file"]).resolve(), kept)
    return flags


def flags_outside_build(source: Path) -> list[str]:
    listing = source.with_name("compile_flags.txt")
    return DEFAULT_FLAGS + (listing.read_text().split() if listing.exists() else [])


def is_clean(source: Path, flags: list[str]) -> bool:
    result = subprocess.run(["clang-tidy", "--quiet", str(source), "--", *flags],
                            cwd=source.parent, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        print(result.stdout or result.stderr, flush=True)
    return result.returncode == 0


def main(build_dir: str, *names: str) -> int:
    database = read_database(Path(build_dir))
    sources = [Path(name).resolve() for name in names]
    flags = [database.get(source) or flags_outside_build(source) for source in sources]
    jobs = int(os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or len(os.sched_getaffinity(0)))
    with ThreadPoolExecutor(jobs) as pool:
        return 0 if all(list(pool.map(is_clean, sources, flags))) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
