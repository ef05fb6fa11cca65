"""`poolalloc compare` on commands of several processes, and on servers."""
import ctypes
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import unittest
from pathlib import Path
from xml.etree import ElementTree

from compare_test import BUILD, InScratch, by_name, compare, once

SERVER = str(BUILD / "tests/compare/compare_server")
READY = "--ready=mv ready server.pid"
LOAD = "--load=kill -USR1 $(cat server.pid) && until rm served; do sleep 0.05; done"
ONLY_UNDER_GLIBC = 'case $LD_PRELOAD in */libc.so*) exec "$@";; esac; exec ' + SERVER


def is_running(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


class Case(InScratch):
    def survivors(self):
        pids = (self.scratch / "pids").read_text().split()
        self.assertTrue(pids)
        return [pid for pid in pids if is_running(pid)]

    def serve(self, *words):
        return once("--idle=0.1", *words, cwd=self.scratch)

    def assert_mib(self, measure, mib):
        self.assertTrue(mib <= measure["median"] < mib + 12, measure)

    def assert_all_fail(self, finished, pattern):
        self.assertEqual(finished.returncode, 1)
        for entry in by_name(finished).values():
            self.assertRegex(entry["error"], pattern)


class Totals(Case):
    def test_a_daemon_counts_whole_with_shared_pages_once(self):
        finished = once(SERVER, "once", cwd=self.scratch)
        for entry in by_name(finished).values():
            self.assert_mib(entry["total_peak_mib"], 76)
            self.assert_mib(entry["peak_mib"], 0)
            self.assertEqual(entry["total_peak_mib"].keys(), entry["peak_mib"].keys())
        self.assertEqual(json.loads(finished.stdout)["notes"], [])

    def test_a_daemon_that_stays_is_stopped_and_the_table_says_so(self):
        finished = compare("--runs=1", SERVER, "daemon", cwd=self.scratch)
        self.assertRegex(finished.stdout, r"\Aallocator +total peak, MiB .*\npoolalloc +[78]\d\.")
        self.assertIn("left processes running", finished.stdout)
        self.assertEqual(self.survivors(), [])

    def test_processes_that_cannot_be_read_are_noted(self):
        def drop_the_right_to_read():
            for sys_ptrace_sys_admin_or_perfmon in 19, 21, 38:
                ctypes.CDLL(None).prctl(24, sys_ptrace_sys_admin_or_perfmon, 0, 0, 0)

        undumpable = "import ctypes, time; ctypes.CDLL(None).prctl(4, 0, 0, 0, 0); time.sleep(0.2)"
        finished = once(sys.executable, "-c", undumpable, preexec_fn=drop_the_right_to_read)
        self.assertIn("CAP_SYS_PTRACE", " ".join(json.loads(finished.stdout)["notes"]))

    def test_a_child_of_vfork_does_not_double_its_parent(self):
        # The child waits in open, before its exec, until the shell opens the FIFO too.
        os.mkfifo(self.scratch / "gate")
        program = ("import os; ballast = b'x' * (60 << 20); os.waitpid(os.posix_spawn("
                   "'/bin/true', ['true'], {}, "
                   "file_actions=[(os.POSIX_SPAWN_OPEN, 0, 'gate', 0, 0)]), 0)")
        finished = once("sh", "-c", '"$@" & sleep 0.6; : >gate; wait', "sh", sys.executable, "-S",
                        "-c", program, cwd=self.scratch)
        for entry in by_name(finished).values():
            self.assertLess(entry["total_peak_mib"]["median"], entry["peak_mib"]["median"] + 10)


class Servers(Case):
    def test_peak_idle_and_times_in_the_foreground_and_as_a_daemon(self):
        for mode in "plain", "daemon":
            finished = self.serve(READY, LOAD, SERVER, mode)
            self.assertEqual(finished.returncode, 0, finished.stdout)
            for entry in by_name(finished).values():
                self.assert_mib(entry["total_peak_mib"], 106)
                self.assert_mib(entry["idle_mib"], 76)
                self.assert_mib(entry["peak_mib"], 69)
                self.assertGreater(entry["seconds"]["median"], 0.5)
                self.assertGreater(entry["cpu_seconds"]["median"], 0)
            self.assertEqual("went into the background" in finished.stdout, mode == "daemon")
            self.assertEqual(self.survivors(), [])

    def test_the_load_keeps_its_allocator_and_its_memory_and_leaves_nothing(self):
        load = (f'--load=test -z "$LD_PRELOAD" && {SERVER} daemon && '
                'until rm ready; do sleep 0.05; done')
        for entry in by_name(self.serve("--ready=true", load, "sleep", "100")).values():
            self.assert_mib(entry["total_peak_mib"], 0)
        self.assertEqual(self.survivors(), [])

    def test_the_tables_and_the_picture(self):
        finished = compare("--runs=1", "--idle=0", "--load=true", "--svg=memory.svg",
                           f"--allocator=a<&b={BUILD}/libpoolalloc.so", READY, SERVER,
                           cwd=self.scratch)
        self.assertRegex(finished.stdout,
                         r"(?s)\Aallocator +total peak.*after idling.*load's time.*server's CPU")
        self.assertRegex(finished.stderr, r"run 1 of \d+: poolalloc\n")
        picture = ElementTree.parse(self.scratch / "memory.svg")
        self.assertLessEqual({"poolalloc", "glibc", "a<&b"},
                             {text.text for text in picture.iterfind("{*}text")})
        self.assertEqual(len(picture.findall("{*}polyline")), finished.stderr.count("\n") - 1)

    def test_a_server_that_never_gets_ready(self):
        for ready, pattern in [("echo refused; false", "gave exit status 1\nrefused"),
                               ("echo $$ >>pids; exec sleep 100", "did not end")]:
            finished = self.serve(f"--ready={ready}", "--ready-timeout=0.4", LOAD, "sh", "-c",
                                  "echo $$ >>pids; echo hello; exec sleep 100")
            self.assert_all_fail(finished, rf"not ready after 0.4 s.*{pattern}\n.*\nhello")
            self.assertEqual(self.survivors(), [])

    def test_a_ready_command_that_does_not_exist(self):
        self.assert_all_fail(self.serve("--ready=no-such-command", LOAD, SERVER),
                             "--ready command was not found\n.*no-such-command")

    def test_a_load_that_fails(self):
        self.assert_all_fail(self.serve(READY, "--load=echo oh >&2; exit 3", SERVER),
                             "^the load failed: exit status 3\noh$")
        self.assertEqual(self.survivors(), [])

    def test_a_server_that_ends(self):
        self.assert_all_fail(self.serve(LOAD, "sh", "-c", "echo port in use; exit 1"),
                             "^the server ended before it was ready: exit status 1\nport in use$")
        self.assert_all_fail(self.serve(READY, "--load=kill -9 $(cat server.pid); false", SERVER),
                             "^the server ended during the load: signal 9")
        self.assertEqual(self.survivors(), [])

    def test_a_launcher_that_drops_the_allocator(self):
        finished = self.serve(READY, "--load=true", "env", "-i", SERVER)
        self.assertRegex(by_name(finished)["poolalloc"]["error"], "not loaded: compare_server")

    def test_a_server_that_ignores_sigterm_is_killed(self):
        finished = self.serve(READY, "--load=true", "sh", "-c", ONLY_UNDER_GLIBC, "sh", SERVER,
                              "stubborn")
        self.assertIn("were killed", json.loads(finished.stdout)["notes"][0])
        self.assertEqual(self.survivors(), [])

    def test_no_signal_leaves_a_process_behind(self):
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL:
            with subprocess.Popen(
                    [BUILD / "poolalloc", "compare", READY,
                     "--load=echo $$ >>pids; : >loading; exec sleep 100", SERVER, "daemon"],
                    cwd=self.scratch, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
                    start_new_session=True,
                    preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as command:
                while not (self.scratch / "loading").exists() and command.poll() is None:
                    time.sleep(0.02)
                (self.scratch / "loading").unlink()
                os.killpg(command.pid, number)
                self.assertEqual(command.wait(), -number)
                if number != signal.SIGKILL:
                    self.assertEqual(self.survivors(), [])
                    self.assertIn("interrupted", command.stderr.read())
                command.stderr.read()  # until the keepers have gone
            self.assertEqual(self.survivors(), [])

    def test_redis(self):
        # Debian's tools package has the server under another name.
        (self.scratch / "redis-server").symlink_to(shutil.which("redis-check-rdb"))
        finished = self.serve(
            "--ready=redis-cli -s socket ping",
            "--load=redis-benchmark -s socket -t set -n 2000 -r 1000000 -d 10000 -P 16",
            "./redis-server", "--port", "0", "--unixsocket", "socket", "--save", "",
            "--daemonize", "yes", "--pidfile", "pid")
        for entry in by_name(finished).values():
            self.assertGreater(entry["idle_mib"]["median"], 19, entry)
        with socket.socket(socket.AF_UNIX) as client, self.assertRaises(OSError):
            client.connect(str(self.scratch / "socket"))

    def test_each_mistake_is_named(self):
        for words, status, message in [
                (["--ready=true"], 2, "--ready is for a server, and needs --load"),
                (["--load="], 2, "--load needs a value"),
                (["--load=true", "--idle=-1"], 2, "--idle takes seconds"),
                (["--svg=-"], 2, "a file of its own"),
                (["--svg=/no/such/memory.svg"], 1, "cannot write '/no/such/memory.svg'")]:
            with self.subTest(words):
                finished = compare(*words, "true")
                self.assertEqual((finished.returncode, finished.stdout), (status, ""))
                self.assertIn(message, finished.stderr)
                self.assertNotIn("run 1", finished.stderr)


if __name__ == "__main__":
    unittest.main()
