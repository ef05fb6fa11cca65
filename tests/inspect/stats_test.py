"""poolalloc stats."""

import os
import re
import shutil
import signal
import subprocess
import time
import unittest

from harness import HOSTILE_NAME, LIBRARY, MIB, STATIC_SUBJECT, Case, eventually


class Stats(Case):
    def test_a_leak_is_told_from_fragmentation_and_from_other_memory(self):
        for letter, part, size, words in [
                ("l", "live", 28 * MIB, "Live blocks dominate"),
                ("f", "gaps", None, "fragmentation, not a leak"),
                ("m", "not_heap", 41 * MIB, "the program's own mappings")]:
            for thread in "01":
                with self.subTest(part=part, thread=thread):
                    subject = self.start(POOLALLOC_THREAD=thread)
                    subject.do(letter)
                    self.assertTrue(eventually(lambda: self.stats(subject)["dominant"] == part))
                    parts = self.stats(subject)["parts"]
                    if size:
                        self.assert_close(parts[part], size)
                    else:
                        self.assertLess(parts["live"], 10 * MIB)
                    self.assertIn(words, self.command("stats", subject.pid).stdout.split("\n")[1])

    def test_the_parts_add_up_to_what_the_kernel_holds(self):
        subject = self.start()
        subject.do("fmg")
        stats = self.stats(subject)
        self.assertAlmostEqual(sum(stats["parts"].values()) / sum(stats["kernel"].values()), 1,
                               delta=0.02)
        self.assertEqual(stats["cached_blocks"] + stats["gaps"] + stats["free_pages"],
                         stats["cached"])

    def test_json_has_the_keys_of_the_librarys(self):
        subject = self.start()
        subject.do("l")
        self.assertLessEqual(
            {"version", "mode", "mode_reason", "in_use", "cached", "resident", "returned", "peak",
             "mapped", "limit", "epochs", "batches", "topology", "nodes", "classes"},
            self.stats(subject).keys())

    def test_an_idle_process_shows_the_age_of_its_figures(self):
        subject = self.start(POOLALLOC_THREAD=0)
        subject.do("l")
        time.sleep(0.3)
        stats = self.stats(subject)
        self.assertFalse(stats["thread_running"])
        self.assertGreater(stats["age_seconds"], 0.3)
        self.assertRegex(self.command("stats", subject.pid).stdout, r"counted [\d.]+ s ago\n")

    def test_a_small_heap_is_counted_only_when_asked_and_keeps_its_fast_path(self):
        subject = self.start()
        subject.do("a")
        self.assertIsNone(self.stats(subject)["age_seconds"])
        self.assertIn("not counted", self.command("stats", subject.pid).stdout)
        subject.do("a")
        self.assertEqual(subject.record(), {"sampling": False, "open": True})
        self.assertIsNotNone(self.stats(subject)["age_seconds"])

    def test_every_mode_answers_and_is_left_as_it_was(self):
        for variables, is_open in [({"GLIBC_TUNABLES": "glibc.pthread.rseq=0"}, True),
                                   ({"POOLALLOC_CHECK": 1}, False),
                                   ({"POOLALLOC_PROFILE": "heap"}, False)]:
            with self.subTest(variables):
                subject = self.start(**variables)
                subject.do("a")
                self.stats(subject)
                subject.do("a")
                self.assertEqual(subject.record()["open"], is_open)
                self.assertIsNotNone(self.stats(subject)["age_seconds"])

    def test_static_stopped_and_headless_processes(self):
        static, stopped, headless = (
            self.start(program=STATIC_SUBJECT, library=""), self.start(), self.start("headless"))
        for subject in static, stopped, headless:
            subject.do("l")
        os.kill(stopped.pid, signal.SIGSTOP)
        for subject in static, stopped, headless:
            self.assertTrue(eventually(lambda: self.stats(subject)["in_use"] > 24 * MIB))

    def test_a_library_that_was_renamed_and_deleted(self):
        library = shutil.copy(LIBRARY, self.folder / "other.so")
        subject = self.start(library=library)
        subject.do("l")
        os.unlink(library)
        self.assertEqual(self.stats(subject)["dominant"], "live")

    def test_the_process_holds_no_descriptor_and_no_handler_for_us(self):
        subject = self.start()
        subject.do("l")
        self.stats(subject)
        subject.do("a")
        self.assertEqual(sorted(os.listdir(f"/proc/{subject.pid}/fd")), ["0", "1", "2"])
        with open(f"/proc/{subject.pid}/status") as status:
            self.assertIn("SigCgt:\t0000000000000000", status.read())

    def metrics_of_a_hostile_name(self):
        subject = self.start("plain", HOSTILE_NAME)
        subject.do("l")
        return subject, self.command("stats", subject.pid, "--prometheus").stdout

    def test_names_are_escaped(self):
        subject, metrics = self.metrics_of_a_hostile_name()
        self.assertEqual(self.stats(subject)["process"], HOSTILE_NAME.decode(errors="replace"))
        self.assertTrue(self.command("stats", subject.pid).stdout.startswith(
            r'a"\x5c\x0a\x1b[2J\xc3\xa9\xff (pid'))
        labels = re.escape(f'pid="{subject.pid}",process="a\\"\\\\\\n\ufffd[2J\u00e9\ufffd"')
        for line in metrics.splitlines():
            self.assertRegex(line, rf'^(# (HELP|TYPE) .*|\w+{{{labels}(,\w+="[-.\w]+")?}} [\d.]+)$')

    @unittest.skipUnless(shutil.which("promtool"), "needs promtool: see scripts/test-inspect.sh")
    def test_promtool_accepts_the_metrics(self):
        uncounted = self.command("stats", self.start().pid, "--prometheus").stdout
        for metrics in self.metrics_of_a_hostile_name()[1], uncounted:
            subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)


if __name__ == "__main__":
    unittest.main()
