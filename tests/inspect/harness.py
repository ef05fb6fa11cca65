"""Starts subject.c and looks at it with the command."""

import contextlib
import json
import os
import re
import signal
import struct
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

CLI, LIBRARY, SUBJECT, STATIC_SUBJECT = (
    os.environ[name] for name in ("CLI", "LIBRARY", "SUBJECT", "STATIC_SUBJECT"))
MIB = 1 << 20
HOSTILE_NAME = b'a"\\\n\x1b[2J\xc3\xa9\xff'


def eventually(probe, seconds=30):
    """Returns the first true result, or the last."""
    deadline = time.monotonic() + seconds
    while not (result := probe()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return result


def works(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


def children_of(pid):
    return [int(word) for word in subprocess.run(["pgrep", "-P", str(pid)],
                                                 capture_output=True).stdout.split()]


class Subject:
    def __init__(self, process, pid):
        self.process, self.pid = process, pid

    def do(self, letters):
        for letter in letters:
            self.process.stdin.write(letter.encode())
            assert self.process.stdout.readline() == b"done\n"

    def record_address(self):
        symbols = subprocess.check_output(["nm", LIBRARY], text=True)
        offset = int(re.search(r"(\w+) . __poolalloc_record", symbols)[1], 16)
        maps = Path(f"/proc/{self.pid}/maps").read_text()
        start = int(re.search(r"^(\w+)-.*libpoolalloc", maps, re.MULTILINE)[1], 16)
        return start + offset

    def record(self):
        """The fields of stats::Record, read without the command's help."""
        with open(f"/proc/{self.pid}/mem", "rb", buffering=0) as memory:
            _, gate, _, _, sampling = struct.unpack(
                "QQIII", os.pread(memory.fileno(), 28, self.record_address()))
            size_end, = struct.unpack("Q", os.pread(memory.fileno(), 8, gate))
            return {"sampling": sampling != 0, "open": size_end > 1}


class Case(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name).resolve()

    def spawn(self, command, **options):
        """In a process group of its own, which ends with the test."""
        process = subprocess.Popen(command, cwd=self.folder, start_new_session=True, **options)

        def end():
            with process, contextlib.suppress(ProcessLookupError):
                if process.returncode is None:
                    os.killpg(process.pid, signal.SIGKILL)
        self.addCleanup(end)
        return process

    def start(self, *arguments, program=SUBJECT, library=LIBRARY, wrapper=(), **variables):
        settings = [f"{name}={value}" for name, value in variables.items()]
        process = self.spawn(
            [*wrapper, "env", "-i", f"LD_PRELOAD={library}", *settings, program, *arguments],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.assertEqual(process.stdout.readline(), b"ready\n")
        return Subject(process, process.pid)

    def command(self, *arguments, status=0, wrapper=(), cli=CLI):
        result = subprocess.run([*wrapper, cli, *map(str, arguments)], cwd=self.folder,
                                capture_output=True, encoding="utf-8", timeout=60)
        self.assertEqual(result.returncode, status, result.stderr)
        return result

    def stats(self, subject):
        return json.loads(self.command("stats", subject.pid, "--json").stdout)

    def assert_close(self, estimate, truth):
        self.assertAlmostEqual(estimate / truth, 1, delta=0.15)
