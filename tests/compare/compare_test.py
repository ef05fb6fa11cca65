"""`poolalloc compare`, and through bench/measure the statistics behind it."""
import json
import os
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

BUILD = Path(os.environ["BUILD_DIR"])
LIBRARY = BUILD / "libpoolalloc.so"
SUBJECT = str(BUILD / "tests/compare/compare_subject_")


def compare(*words, **options):
    options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run([BUILD / "poolalloc", "compare", *words], capture_output=True, text=True,
                          errors="replace", **options)


def by_name(finished):
    return {entry["name"]: entry for entry in json.loads(finished.stdout)["allocators"]}


def once(*words, **options):
    return compare("--json", "--runs=1", *words, **options)


class InScratch(unittest.TestCase):
    def setUp(self):
        self.scratch = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.scratch)


class Compare(InScratch):
    def assert_no_result(self, entry, reason):
        self.assertIn(reason, entry["error"])
        self.assertEqual(set(entry), {"name", "library", "error"})

    def test_table_and_progress(self):
        finished = compare("--runs", "4", "--", "echo", "discarded")
        self.assertEqual(finished.returncode, 0, finished.stdout)
        for name in ("poolalloc", "glibc", "jemalloc"):
            self.assertRegex(finished.stdout, rf"(?m)^{name} +[\d.]+ \([\d.]+-[\d.]+\)")
            self.assertIn(f": {name}\n", finished.stderr)
        self.assertRegex(finished.stdout, r"poolalloc against jemalloc: \d+% less memory, .*time")
        self.assertNotIn("discarded", finished.stdout + finished.stderr)

    def test_time_and_peak_are_the_commands(self):
        for entry in by_name(once("sh", "-c", f"sleep 0.1; {SUBJECT}plain 40; :")).values():
            self.assertGreaterEqual(entry["seconds"]["median"], 0.1)
            self.assertTrue(39 < entry["peak_mib"]["median"] < 60, entry)
            self.assertAlmostEqual(entry["total_peak_mib"]["median"], entry["peak_mib"]["median"],
                                   delta=6)

    def test_a_big_caller_does_not_inflate_the_peak(self):
        ballast = b"x" * (64 << 20)
        self.assertLess(by_name(once(SUBJECT + "plain"))["glibc"]["peak_mib"]["median"], 2.5)
        del ballast

    def test_a_failure_under_one_allocator_leaves_the_others(self):
        finished = once("sh", "-c", 'case $LD_PRELOAD in *libjemalloc*) echo oh >&2; exit 3; esac')
        self.assertEqual(finished.returncode, 1)
        self.assert_no_result(by_name(finished)["jemalloc"], "exit status 3\noh")
        self.assertIn("ratio", by_name(finished)["glibc"]["seconds"])

    def test_a_late_failure_discards_the_earlier_runs(self):
        script = 'case $LD_PRELOAD in *libjemalloc*) [ -e ran ] && kill -TERM $$; : >ran; esac'
        finished = compare("--json", "--runs=2", "sh", "-c", script, cwd=self.scratch)
        self.assert_no_result(by_name(finished)["jemalloc"], "signal 15")

    def test_a_command_that_always_fails_is_reported_once(self):
        finished = compare("false")
        self.assertEqual(finished.returncode, 1)
        self.assertRegex(finished.stdout, r"\ANo result for poolalloc, glibc, .*status 1\n\Z")

    def test_a_library_that_does_not_load_is_not_timed(self):
        (self.scratch / "broken.so").write_text("not a library")
        finished = once("--allocator", self.scratch / "broken.so", "true")
        self.assertEqual(finished.returncode, 1)
        self.assert_no_result(by_name(finished)["broken.so"], "not loaded")

    def test_a_programs_own_malloc_is_noticed_under_a_shell(self):
        for entry in by_name(once("sh", "-c", f"{SUBJECT}own; :")).values():
            self.assert_no_result(entry, "compare_subject_own has a malloc of its own")

    def test_a_stub_is_not_taken_for_an_own_malloc(self):
        self.assertEqual(once(SUBJECT + "fixed").returncode, 0)

    def test_glibc_displaces_a_linked_allocator(self):
        self.assertIsNone(by_name(once("redis-cli", "--version"))["glibc"]["error"])

    def test_glibc_displaces_a_linked_operator_new(self):
        for command in [SUBJECT + "new"], ["sh", "-c", f"{SUBJECT}new; :"]:
            finished = once(*command)
            self.assertEqual(finished.returncode, 0, finished.stdout)

    def test_only_allocators_that_have_mallocx_get_a_row_for_its_caller(self):
        results = by_name(once(SUBJECT + "mallocx"))
        self.assertEqual([results[name]["error"] for name in ("poolalloc", "jemalloc")], [None] * 2)
        self.assert_no_result(results["glibc"], "takes mallocx and its relatives from")

    def test_memory_that_is_not_mallocs_gets_no_verdict(self):
        finished = compare("--runs=1", SUBJECT + "new", "mmap")
        self.assertRegex(finished.stdout, r"No verdict: only \d of the 4\d MiB that \w+ held")
        self.assertIsNone(json.loads(once(SUBJECT + "new", "malloc").stdout)["caveat"])

    def test_a_static_program_is_refused(self):
        finished = compare(SUBJECT + "static")
        self.assertEqual((finished.returncode, finished.stdout), (1, ""))
        self.assertIn("statically linked", finished.stderr)

    def test_a_named_library_in_a_folder_with_a_space(self):
        (self.scratch / "a b").mkdir()
        copy = shutil.copy(LIBRARY, self.scratch / "a b/libcopy.so")
        self.assertIsNone(by_name(once(f"--allocator=copy={copy}", "true"))["copy"]["error"])

    def test_every_run_reads_the_same_input_file(self):
        (self.scratch / "input").write_text("word\n")
        with open(self.scratch / "input") as source:
            self.assertEqual(once("sh", "-c", '[ "$(cat)" = word ]', stdin=source).returncode, 0)

    def test_json_survives_any_argument(self):
        command = json.loads(once("true", 'é"\\\n', b"\xff\xed\xa0").stdout)["command"]
        self.assertEqual(command, ["true", 'é"\\\n', "\ufffd" * 3])

    def test_each_mistake_is_named(self):
        for words, status, message in [
                ([], 2, "no command"),
                (["--fast", "true"], 2, "unknown option '--fast'"),
                (["--runs", "0", "true"], 2, "not '0'"),
                (["--runs", "--", "true"], 2, "--runs needs a value"),
                (["--allocator", "/no/such.so", "true"], 2, "/no/such.so"),
                ([f"--allocator={LIBRARY}"] * 2 + ["true"], 2, "two allocators are named"),
                (["--", "no-such-command"], 127, "not found")]:
            with self.subTest(words):
                finished = compare(*words)
                self.assertEqual((finished.returncode, finished.stdout), (status, ""))
                self.assertIn(message, finished.stderr)


class Statistics(InScratch):
    def measure(self, **times):
        """Each allocator's runs claim the given times, one after another."""
        words = []
        for name, values in times.items():
            (self.scratch / name).write_text("".join(f"seconds {value}\n" for value in values))
            words += [f"{name}={LIBRARY}", "--set", f"NAME={name}"]
        script = 'printf $NAME >>order; head -n 1 $NAME; sed -i 1d $NAME'
        rounds = len(times["a"])
        return by_name(subprocess.run(
            [BUILD / "bench/measure", str(rounds), "0", "0", *words, "--", "sh", "-c", script],
            cwd=self.scratch, stdout=subprocess.PIPE, check=True))

    def test_median_spread_and_ratio(self):
        seconds = self.measure(a=[1, 4, 2, 3], b=[10, 8, 6, 90])["b"]["seconds"]
        self.assertEqual(seconds, {"median": 9, "min": 6, "max": 90, "samples": [10, 8, 6, 90],
                                   "ratio": {"median": 3.6, "min": 2, "max": 30, "noise": False}})

    def test_noise(self):
        results = self.measure(a=[10, 11, 12, 13, 14], b=[10.5, 11.5, 12.5, 13.5, 900],
                               c=[10, 11, 12, 13, 14], d=[5, 6, 7, 8, 10.5])
        self.assertEqual([results[name]["seconds"]["ratio"]["noise"] for name in "bcd"],
                         [True, True, False])

    def test_three_rounds_tell_nothing(self):
        self.assertTrue(self.measure(a=[1] * 3, b=[9] * 3)["b"]["seconds"]["ratio"]["noise"])

    def test_every_round_has_every_allocator_in_another_order(self):
        self.measure(a=[1] * 3, b=[1] * 3, c=[1] * 3)
        order = (self.scratch / "order").read_text()
        rounds = [order[start:start + 3] for start in (0, 3, 6)]
        self.assertEqual([sorted(names) for names in rounds], [["a", "b", "c"]] * 3)
        self.assertEqual({names[0] for names in rounds}, {"a", "b", "c"})


if __name__ == "__main__":
    unittest.main()
