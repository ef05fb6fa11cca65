"""poolalloc stats and top on several processes."""

import json
import os
import re
import shutil
import signal
import subprocess
import unittest
from pathlib import Path

from harness import CLI, HOSTILE_NAME, MIB, Case, children_of, eventually


def kernels_total(pids):
    return sum(int(kib) << 10 for pid in pids for kib in re.findall(
        r"^(?:Swap)?Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE))


class Service(Case):
    def look(self, *arguments):
        return json.loads(self.command("stats", *arguments, "--json").stdout)

    def pids(self, *arguments):
        return sorted(process["pid"] for process in self.look(*arguments)["processes"])

    def test_workers_share_their_parents_heap(self):
        subject = self.start()
        subject.do("lwww")
        family = [subject.pid, *children_of(subject.pid)]
        seen = self.look(subject.pid, "--tree")
        total, processes = seen["total"], seen["processes"]
        self.assertCountEqual([process["pid"] for process in processes], family)
        self.assertEqual(total["parts"].keys(), self.stats(subject)["parts"].keys())
        self.assertAlmostEqual(total["bytes"] / kernels_total(family), 1, delta=0.03)
        self.assertEqual(total["bytes"], sum(total["parts"].values()))
        self.assertTrue(22 * MIB < total["parts"]["live"] < 30 * MIB, total)
        for part, size in total["parts"].items():
            self.assertEqual(sum(process["parts"][part] for process in processes), size)
        for process in processes:
            self.assertGreater(process["resident_bytes"], 3 * process["bytes"])
        text = self.command("stats", "--tree", subject.pid).stdout
        self.assertRegex(text, r"\Ainspect_subject: 4 processes, 4 on poolalloc\nLive blocks")
        self.assertEqual(len(re.findall(r"\n +\d+ inspect_subject +[\d.]+ MiB", text)), 4)

    def test_each_process_counts_once(self):
        first, second = self.start(), self.start("headless")
        first.do("w")
        thread = max(int(path.name) for path in Path(f"/proc/{second.pid}/task").iterdir()
                     if int(path.name) != second.pid)
        self.assertEqual(self.pids(first.pid, second.pid, first.pid, thread),
                         sorted([first.pid, second.pid]))
        family = sorted([first.pid, *children_of(first.pid)])
        self.assertEqual(self.pids("--tree", *family), family)

    def test_the_children_of_any_thread_and_their_children_count(self):
        subject = self.start("headless")
        subject.do("kkl")
        self.assertEqual(len(self.pids("--tree", subject.pid)), 3)

    def test_other_allocators_are_named_and_counted(self):
        ours, other = self.start(), self.start("plain", HOSTILE_NAME, library="")
        other.do("l")
        seen = self.look(ours.pid, other.pid)
        self.assertEqual([process["state"] for process in seen["processes"]],
                         ["other", "poolalloc"])
        self.assertGreater(seen["total"]["parts"]["not_heap"], 24 * MIB)
        self.assertRegex(self.command("stats", ours.pid, other.pid).stdout,
                         rf'\nProcess {other.pid} \(a"\\x5c.*\) does not run on poolalloc')
        self.assertRegex(self.command("stats", "--tree", other.pid, status=1).stderr,
                         r"\A.*does not run on poolalloc.*\n\Z")

    def test_processes_may_end_at_any_time(self):
        subject = self.start("forking")
        self.assertEqual(self.look(subject.pid, 2**31 - 1)["ended"], [2**31 - 1])
        for _ in range(10):
            seen = self.look("--tree", subject.pid)
            self.assertEqual({process["state"] for process in seen["processes"]}, {"poolalloc"})
        self.assertIn("there is no process", self.command("stats", "--tree", 2**31 - 1,
                                                          status=1).stderr)

    def test_more_processes_than_descriptors(self):
        subject = self.start()
        subject.do("w" * 520)
        metrics = self.command("stats", "--tree", subject.pid, "--prometheus",
                               wrapper=["prlimit", "--nofile=1024"]).stdout
        self.assertIn('state="poolalloc"} 521\n', metrics)

    def test_a_cgroup_with_those_below_it(self):
        outer, inner, _ = self.start(), self.start(), self.start()
        (self.folder / "unit/inner").mkdir(parents=True)
        (self.folder / "unit/cgroup.procs").write_text(f"0\n{outer.pid}\n")
        (self.folder / "unit/inner/cgroup.procs").write_text(f"{inner.pid}\n")
        self.assertEqual(self.pids("--cgroup", "unit"), sorted([outer.pid, inner.pid]))
        self.assertIn('{service="unit",part="live"}',
                      self.command("stats", "--cgroup=unit", "--prometheus").stdout)
        (self.folder / "unit/inner/cgroup.procs").write_text("")
        for path, words in ("unit/inner", "has no process"), ("nowhere", "is no cgroup"):
            self.assertIn(words, self.command("stats", "--cgroup", path, status=1).stderr)

    def metrics_before_and_after_growth(self):
        subject = self.start("plain", HOSTILE_NAME)
        before = self.command("stats", "--tree", subject.pid, "--prometheus").stdout
        subject.do("lwwgww")
        return before, self.command("stats", "--tree", subject.pid, "--prometheus").stdout

    def test_the_series_do_not_change_with_the_workers(self):
        before, after = (re.sub(r" [\d.]+$", "", metrics, flags=re.MULTILINE).splitlines()
                         for metrics in self.metrics_before_and_after_growth())
        self.assertEqual(before, after)
        self.assertEqual(len(set(after)), len(after))

    @unittest.skipUnless(shutil.which("promtool"), "needs promtool: see scripts/test-inspect.sh")
    def test_promtool_accepts_the_metrics(self):
        for metrics in self.metrics_before_and_after_growth():
            subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)

    def test_top_finds_new_workers_and_ends_with_the_last_process(self):
        subject = self.start()
        top = self.spawn([CLI, "top", "--tree", str(subject.pid), "--interval=0.05"], text=True,
                         stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        column = top.stdout.readline().split().index("processes")
        self.assertEqual(top.stdout.readline().split()[column], "1")
        subject.do("ww")
        self.assertTrue(eventually(lambda: top.stdout.readline().split()[column] == "3"))
        workers = children_of(subject.pid)
        subject.process.kill()
        self.assertTrue(eventually(lambda: top.stdout.readline().split()[column] == "2"))
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
        self.assertIn("all the processes have ended", top.communicate(timeout=30)[1])
        self.assertEqual(top.returncode, 0)


if __name__ == "__main__":
    unittest.main()
