"""`poolalloc run` and the command's top level, driven as a user would."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CLI = os.environ["CLI"]
LIBRARY = os.path.realpath(os.environ["LIBRARY"])
VERSION = os.environ["VERSION"]
WHOSE_MALLOC = os.environ["WHOSE_MALLOC"]
STATIC_PROGRAM = os.environ["STATIC_PROGRAM"]
BUNDLED = str(Path(WHOSE_MALLOC).parent / "bundled_jemalloc")
SUBJECT = str(Path(CLI).parent / "tests/compare/compare_subject_")
SONAME = "libpoolalloc.so." + VERSION.split(".")[0]
NOBODY = 65534


class CommandTest(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name).resolve()

    def poolalloc(self, *arguments, cli=CLI, stdin="", **variables):
        return subprocess.run([cli, *arguments], env={"PATH": "/usr/bin:/bin", **variables},
                              cwd=self.folder, input=stdin, capture_output=True, text=True)

    def write(self, name, text, mode=0o755):
        path = self.folder / name
        path.write_text(text)
        path.chmod(mode)
        return path

    def assert_refused(self, result, status, *causes):
        self.assertEqual((result.returncode, result.stdout), (status, ""), result.stderr)
        for cause in causes:
            self.assertIn(cause, result.stderr)


class Run(CommandTest):
    def test_malloc_is_replaced_silently(self):
        self.assertIn("libc.so", subprocess.check_output([WHOSE_MALLOC], env={}, text=True))
        result = self.poolalloc("run", "--", WHOSE_MALLOC)
        self.assertEqual((result.stdout, result.stderr), (LIBRARY + "\n", ""))

    def test_children_inherit_the_library_in_any_directory(self):
        result = self.poolalloc("run", "sh", "-c", 'cd / && "$0" && true', WHOSE_MALLOC)
        self.assertEqual(result.stdout, LIBRARY + "\n")

    def test_arguments_reach_the_command_unchanged(self):
        result = self.poolalloc("run", "printf", "[%s]", "--stats", "", "a b", "--", "-h")
        self.assertEqual((result.stdout, result.stderr), ("[--stats][][a b][--][-h]", ""))

    def test_streams_and_status_are_passed_on(self):
        result = self.poolalloc("run", "sh", "-c", "cat; echo $0 >&2; exit 42", stdin="in")
        self.assertEqual((result.returncode, result.stdout, result.stderr), (42, "in", "sh\n"))

    def test_a_signal_reaches_the_command_and_its_death_shows(self):
        with subprocess.Popen([CLI, "run", "sh", "-c", "echo $$; read line"],
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            self.assertEqual(int(process.stdout.readline()), process.pid)
            process.terminate()
            self.assertEqual(process.wait(), -signal.SIGTERM)

    def test_an_existing_preload_is_kept(self):
        result = self.poolalloc("run", "printenv", "LD_PRELOAD", LD_PRELOAD="libm.so.6")
        self.assertEqual(result.stdout, LIBRARY + ":libm.so.6\n")

    def test_a_script_without_an_interpreter_line_runs_in_the_shell(self):
        self.write("plain", "exit 9\n")
        self.assertEqual(self.poolalloc("run", "./plain").returncode, 9)

    def test_an_unexecutable_file_does_not_hide_a_later_one_on_path(self):
        self.write("true", "", 0o644)
        result = self.poolalloc("run", "true", PATH=f"{self.folder}:/usr/bin:/bin")
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_stats_prints_the_summary(self):
        result = self.poolalloc("run", "--stats", WHOSE_MALLOC)
        self.assertRegex(result.stderr, rf"^poolalloc {VERSION} \(pid \d+\): mode ")

    def test_stats_reaches_a_shell_that_skips_destructors(self):
        result = self.poolalloc("run", "--stats", "--", "sh", "-c", "echo $$; exit 3")
        self.assertEqual(result.returncode, 3)
        self.assertEqual(re.findall(r"\(pid (\d+)\)", result.stderr), result.stdout.split())

    def test_stats_passes_over_a_forked_child_that_skips_destructors(self):
        script = "import os; os.fork() or os._exit(0); os.wait(); print(os.getpid())"
        result = self.poolalloc("run", "--stats", sys.executable, "-Sc", script)
        self.assertEqual(re.findall(r"\(pid (\d+)\)", result.stderr), result.stdout.split())

    def test_check_turns_checking_on(self):
        result = self.poolalloc("run", "--check", "printenv", "POOLALLOC_CHECK")
        self.assertEqual((result.stdout, result.stderr), ("1\n", ""))

    def test_a_profile_lands_where_it_was_asked_for(self):
        (self.folder / "elsewhere").mkdir()
        for name, option in ("a", ["--profile", "a.heap"]), ("b", ["--profile=b.heap"]):
            self.poolalloc("run", *option, "env", "--chdir=elsewhere", WHOSE_MALLOC)
            self.assertEqual(len(list(self.folder.glob(name + "*heap*"))), 1)

    def test_version(self):
        self.assertEqual(self.poolalloc("--version").stdout, f"poolalloc {VERSION}\n")

    def test_every_subcommand_and_option_is_in_the_manuals(self):
        root = Path(__file__).parents[2]
        manuals = [(root / name).read_text().replace("\\-", "-")
                   for name in ("docs/command.md", "scripts/packaging/poolalloc.1.in")]
        subcommands = re.findall(r"^  ([a-z]+) ", self.poolalloc("--help").stdout, re.MULTILINE)
        self.assertIn("run", subcommands)
        for subcommand in subcommands:
            result = self.poolalloc(subcommand, "--help")
            self.assertEqual((result.returncode, result.stderr), (0, ""))
            self.assertEqual(self.poolalloc("help", subcommand).stdout, result.stdout)
            for word in [f"poolalloc {subcommand}", *re.findall(r"--[a-z-]+", result.stdout)]:
                for manual in manuals:
                    self.assertTrue(word in manual, f"{word} is not documented")


class Mistakes(CommandTest):
    def test_wrong_usage(self):
        for arguments, cause in [
            ([], "Usage: poolalloc"),
            (["ls"], "unknown subcommand 'ls'"),
            (["help", "ls"], "no help for 'ls'"),
            (["--stats", "run", "true"], "unknown option '--stats'"),
            (["run"], "no command"),
            (["run", "--stats", "--"], "no command"),
            (["run", "--stat", "true"], "unknown option '--stat'"),
            (["run", "--profile"], "--profile needs a path"),
            (["run", "--profile=", "true"], "--profile needs a path"),
            (["run", "--profile", "--", "true"], "--profile needs a path"),
            (["run", "--profile", "--stats", "true"], "--profile needs a path"),
        ]:
            with self.subTest(arguments):
                self.assert_refused(self.poolalloc(*arguments), 2, cause, "--help")

    def test_commands_that_cannot_run(self):
        self.write("here", "#!/bin/sh\n")
        self.write("data", "", 0o644)
        self.write("orphan", "#!/no/such/shell\n")
        for command, status, cause in [
            ("no-such-command", 127, "'no-such-command' not found"),
            ("", 127, "'' not found"),
            ("./absent", 127, "No such file"),
            ("here", 127, "did you mean ./here?"),
            ("ls -l", 127, "sh -c"),
            ("NAME=value", 127, "env NAME=value"),
            ("./data", 126, "Permission denied"),
            ("/", 126, "Is a directory"),
            ("./orphan", 126, "interpreter"),
        ]:
            with self.subTest(command):
                self.assert_refused(self.poolalloc("run", "--", command), status, cause)

    def test_an_unwritable_profile_stops_the_run_before_it_starts(self):
        self.write("file", "")
        for path, cause in [("absent/p", "No such file"), ("file/p", "Not a directory"),
                            (".", "Is a directory")]:
            with self.subTest(path):
                result = self.poolalloc("run", "--profile", path, "echo", "ran")
                self.assert_refused(result, 125, f"'{path}'", cause)

    def test_output_that_cannot_be_written_is_an_error(self):
        with open("/dev/full", "w") as full:
            result = subprocess.run([CLI, "--help"], stdout=full, stderr=subprocess.PIPE, text=True)
        self.assertEqual(result.returncode, 1)
        self.assertIn("No space left", result.stderr)


class Warnings(CommandTest):
    def test_a_static_program_is_named_and_still_runs(self):
        shutil.copy(STATIC_PROGRAM, self.folder)
        script = self.write("script", "#!./static_program\n")
        for command in STATIC_PROGRAM, script:
            result = self.poolalloc("run", command)
            self.assertEqual(result.returncode, 7)
            self.assertIn("static_program is statically linked", result.stderr)

    def test_a_programs_own_malloc_is_named_but_a_stub_is_not(self):
        shutil.copy(SUBJECT + "own", self.folder / "own")
        for command in "./own", self.write("script", "#!./own 1\n"):
            result = self.poolalloc("run", command)
            self.assertEqual(result.returncode, 0)
            self.assertIn("./own has a malloc of its own", result.stderr)
        self.assertEqual(self.poolalloc("run", SUBJECT + "fixed").stderr, "")

    def test_a_bundled_jemalloc_is_named_with_or_without_symbols(self):
        for kind in "symbols", "stripped":
            result = self.poolalloc("run", f"{BUNDLED}_{kind}")
            self.assertEqual(result.returncode, 0)
            self.assertIn(f"_{kind} has jemalloc built in under other names", result.stderr)
        self.assertEqual(self.poolalloc("run", CLI, "--version").stderr, "")

    def test_a_program_for_another_libc_runs_without_the_library(self):
        # The name of the loader decides, so glibc's own can stand in for musl's.
        program = Path(WHOSE_MALLOC).read_bytes()
        loader = re.search(rb"/[\w/-]*ld-linux[\w.-]+", program)[0]
        (self.folder / "ld-musl.so.1").symlink_to(os.fsdecode(loader))
        self.write("other", "").write_bytes(
            program.replace(loader, b"./ld-musl.so.1".ljust(len(loader), b"\0"), 1))
        result = self.poolalloc("run", "./other")
        self.assertIn("libc.so", result.stdout)
        self.assertIn("./other is built for musl, and this poolalloc for glibc", result.stderr)
        self.assert_refused(self.poolalloc("compare", "./other"), 1, "built for musl")

    def test_pythons_pools_are_pointed_out_when_it_is_profiled(self):
        script = self.write("script", "#!/usr/bin/env python3\n")
        self.assertIn("PYTHONMALLOC=malloc", self.poolalloc("run", "--profile=heap", script).stderr)
        self.assertEqual(self.poolalloc("run", script).stderr, "")
        result = self.poolalloc("run", "--profile=heap", script, PYTHONMALLOC="malloc")
        self.assertEqual(result.stderr, "")

    def test_an_ordinary_script_gets_no_warning(self):
        result = self.poolalloc("run", self.write("script", "#! /bin/sh -e\necho ran\n"))
        self.assertEqual((result.stdout, result.stderr), ("ran\n", ""))

    def test_a_setuid_program_gets_a_warning_only_if_it_changes_user(self):
        if os.getuid() != 0 or os.statvfs(self.folder).f_flag & os.ST_NOSUID:
            self.skipTest("needs root, and a temporary folder that honours setuid")
        program = shutil.copy(WHOSE_MALLOC, self.folder)
        for owner, group, mode, warning in [(0, os.getgid(), 0o6755, ""),
                                            (NOBODY, 0, 0o4755, "is setuid"),
                                            (0, NOBODY, 0o2755, "is setgid")]:
            os.chown(program, owner, group)
            os.chmod(program, mode)
            result = self.poolalloc("run", program)
            self.assertIn("libc.so" if warning else LIBRARY, result.stdout)
            self.assertRegex(result.stderr, warning or "^$")


class Layouts(CommandTest):
    def copy_to(self, name):
        folder = self.folder / name
        folder.mkdir()
        shutil.copy(LIBRARY, folder / SONAME)
        return shutil.copy(CLI, folder)

    def test_a_link_to_the_command_finds_the_library(self):
        (self.folder / "link").symlink_to(CLI)
        result = self.poolalloc("run", WHOSE_MALLOC, cli=self.folder / "link")
        self.assertEqual(result.stdout, LIBRARY + "\n")

    def test_a_path_with_a_space_works(self):
        result = self.poolalloc("run", WHOSE_MALLOC, cli=self.copy_to("my tools"))
        self.assertEqual((result.stdout, result.stderr), (f"{self.folder}/my tools/{SONAME}\n", ""))

    def test_a_path_with_a_colon_is_refused(self):
        self.assert_refused(self.poolalloc("run", "true", cli=self.copy_to("a:b")), 125, "colons")

    def test_a_missing_library_is_named(self):
        result = self.poolalloc("run", WHOSE_MALLOC, cli=shutil.copy(CLI, self.folder))
        if "libpoolalloc" in result.stdout:
            self.skipTest("poolalloc is installed on this machine")
        self.assert_refused(result, 125, SONAME, str(self.folder))


if __name__ == "__main__":
    unittest.main()
