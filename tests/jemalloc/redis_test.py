"""Redis, which Debian links to jemalloc, reads true figures from poolalloc and can purge it."""
import os
import re
import shutil
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

LIBRARY = Path(os.environ["BUILD_DIR"]) / "libpoolalloc.so"
MIB = 1 << 20


class Redis(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.socket = f"{folder.name}/socket"
        # redis-tools holds the server under another name. Long epochs leave the purging to us.
        self.server = subprocess.Popen(
            ["redis-server", "--port", "0", "--unixsocket", self.socket, "--save", "",
             "--enable-debug-command", "yes"], executable=shutil.which("redis-check-rdb"),
            env={"LD_PRELOAD": str(LIBRARY), "POOLALLOC_EPOCH_MS": "3600000"}, cwd=folder.name,
            stdout=subprocess.DEVNULL)
        self.addCleanup(self.server.wait)
        self.addCleanup(self.server.kill)
        self.wait_for(lambda: self.ask("ping") == "PONG")

    def ask(self, *words):
        return subprocess.run(["redis-cli", "-s", self.socket, *words], capture_output=True,
                              text=True).stdout.strip()

    def wait_for(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            self.assertLess(time.monotonic(), deadline, self.ask("info", "memory"))
            time.sleep(0.05)

    def info(self, field):
        return int(re.search(rf"(?m)^{field}:(\d+)", self.ask("info", "memory"))[1])

    def anonymous(self):
        text = Path(f"/proc/{self.server.pid}/smaps_rollup").read_text()
        return int(re.search(r"Anonymous: +(\d+)", text)[1]) << 10

    def test_info_and_purge(self):
        self.assertEqual(self.ask("debug", "populate", "200000", "key", "500"), "OK")
        # Redis asks the allocator ten times a second.
        self.wait_for(lambda: self.info("allocator_allocated") >= self.info("used_memory") * 0.99)
        used, full = self.info("used_memory"), self.anonymous()
        self.assertGreater(used, 100 * MIB)
        self.assertAlmostEqual(self.info("allocator_allocated") / used, 1, delta=0.1)
        self.assertAlmostEqual(self.info("allocator_resident") / full, 1, delta=0.1)
        self.assertIn("poolalloc", self.ask("memory", "malloc-stats"))

        # Unlike FLUSHALL, this does not purge by itself.
        script = "for i = 0, 199999 do redis.call('del', 'key:' .. i) end return 'gone'"
        self.assertEqual(self.ask("eval", script, "0"), "gone")
        self.assertEqual(self.ask("memory", "purge"), "OK")
        self.assertLess(self.anonymous(), full / 8)


if __name__ == "__main__":
    unittest.main()
