"""The table of system calls in the docs names exactly those in the library's source.

Usage: system_calls_test.py SOURCE_FOLDER
"""

import pathlib
import re
import sys
import unittest

ROOT = pathlib.Path(sys.argv.pop(1))
# Made through libc, or by a hook in preload/, whose other calls are the program's own.
INDIRECT = {"clone", "exit", "getcpu", "gettid"}


def calls_in(text):
    return set(re.findall(r"\bSYS_(\w+)", text))


def documented_rows():
    page = (ROOT / "docs/compatibility.md").read_text()
    table = re.search(r"\| When \| System calls \|\n\|-.*\n((?:\|.*\n)+)", page)[1]
    rows = (line.strip("| ").split(" | ") for line in table.splitlines())
    return {when: set(re.findall(r"`([a-z0-9_]+)`", calls.split("those of")[0]))
            for when, calls in rows}


class Table(unittest.TestCase):
    def test_every_call_is_listed_and_no_other(self):
        sources = [path for path in (ROOT / "src").rglob("*.?pp")
                   if "cli" not in path.relative_to(ROOT).parts]
        made = calls_in("".join(path.read_text() for path in sources))
        self.assertEqual(set().union(*documented_rows().values()), made | INDIRECT)

    def test_the_first_row_is_what_a_confined_program_sees(self):
        gate = calls_in((ROOT / "src/base/system_call.hpp").read_text())
        self.assertEqual(documented_rows()["always"], gate)


if __name__ == "__main__":
    unittest.main()
