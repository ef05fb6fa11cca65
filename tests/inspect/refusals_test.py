"""Each thing that can stand in the way gets one line with its cause."""

import os
import shutil
import struct
import unittest
from pathlib import Path

from harness import CLI, LIBRARY, SUBJECT, Case, eventually, works

NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
NOTE = struct.pack("III", 10, 4, 1) + b"poolalloc\0"


class Refusals(Case):
    def assert_refused(self, pid, words, **options):
        for subcommand in "stats", "top", "profile":
            result = self.command(subcommand, pid, status=1, **options)
            self.assertRegex(result.stderr, rf"\Apoolalloc {subcommand}: .*{words}.*\n\Z")
            self.assertEqual(result.stdout, "")
        self.assertEqual(list(self.folder.glob("*.gz")), [])


class Targets(Refusals):
    def with_note(self, note):
        original = Path(LIBRARY).read_bytes()
        self.assertEqual(original.count(NOTE), 1)
        library = self.folder / "libpoolalloc.so.0"
        library.write_bytes(original.replace(NOTE, note))
        return self.start(library=library).pid

    def test_no_such_process(self):
        self.assert_refused(2**31 - 1, "there is no process 2147483647")

    def test_a_zombie(self):
        subject = self.start()
        subject.process.kill()
        self.assertTrue(eventually(lambda: ") Z" in Path(f"/proc/{subject.pid}/stat").read_text()))
        self.assert_refused(subject.pid, "has ended")

    def test_another_allocator(self):
        self.assert_refused(self.start(library="").pid, "does not run on poolalloc")

    def test_a_library_without_the_note(self):
        self.assert_refused(self.with_note(NOTE.replace(b"pool", b"none")), "too old")

    def test_an_unknown_version(self):
        self.assert_refused(self.with_note(NOTE.replace(b"\1", b"\7")), "version 7.*version 1")

    def test_wrong_usage(self):
        for arguments, words in [(["stats"], "needs a process id"),
                                 (["stats", "redis"], "not a process id"),
                                 (["stats", "4294967297"], "not a process id"),
                                 (["profile", "0", "0"], "one process id"),
                                 (["stats", "--tree", "--cgroup=x"], "goes with neither"),
                                 (["stats", "0", "--json", "--prometheus"], "choose one"),
                                 (["top", "0", "--count=0"], "above 0"),
                                 (["top", "0", "--interval", "nan"], "takes seconds"),
                                 (["profile", "0", "--seconds"], "needs a value"),
                                 (["profile", "0", "--fold"], "unknown option")]:
            self.assertIn(words, self.command(*arguments, status=2).stderr)
        for subcommand in "stats", "top", "profile":
            self.assertIn(f"Usage: poolalloc {subcommand} PID",
                          self.command(subcommand, "-h").stdout)


@unittest.skipUnless(os.geteuid() == 0 and works(*NOBODY, "true"), "needs root, to change users")
class Permissions(Refusals):
    def setUp(self):
        super().setUp()
        self.folder.chmod(0o777)
        self.cli, library, program = (
            shutil.copy(path, self.folder) for path in (CLI, LIBRARY, SUBJECT))
        self.files = {"library": library, "program": program}

    def test_the_same_user_may_look(self):
        subject = self.start(wrapper=NOBODY, **self.files)
        self.command("stats", subject.pid, wrapper=NOBODY, cli=self.cli)

    def test_another_user(self):
        self.assert_refused(self.start().pid, "another user.*sudo", wrapper=NOBODY, cli=self.cli)

    def test_a_process_that_is_closed_to_us_counts_whole_in_a_service(self):
        ours, closed = self.start(wrapper=NOBODY, **self.files), self.start()
        closed.do("l")
        text = self.command("stats", ours.pid, closed.pid, wrapper=NOBODY, cli=self.cli).stdout
        self.assertRegex(text,
                         rf"\n +{closed.pid} inspect_subject +([23]\d\.\d MiB) +- +- +\1 +\1\n")
        self.assertRegex(text, rf"Process {closed.pid} .*another user.*sudo")

    def test_an_undumpable_process(self):
        subject = self.start(wrapper=NOBODY, **self.files)
        subject.do("u")
        self.assert_refused(subject.pid, "undumpable.*sudo", wrapper=NOBODY, cli=self.cli)

    def test_root_in_a_container(self):
        subject = self.start(wrapper=NOBODY, **self.files)
        self.assert_refused(subject.pid, "CAP_SYS_PTRACE.*--cap-add",
                            wrapper=["setpriv", "--bounding-set=-sys_ptrace"])

    @unittest.skipUnless(works("unshare", "--mount", "true"), "needs mount namespaces")
    def test_yama(self):
        # Yama's setting is the whole machine's, so the command is shown one of its own. What the
        # kernel really objects to here is the capability.
        subject = self.start(wrapper=[*NOBODY, "--inh-caps=+kill", "--ambient-caps=+kill"],
                             **self.files)
        (self.folder / "yama").mkdir()
        script = 'mount --bind . /proc/sys/kernel && exec "$@"'
        for scope, words in [(0, "capabilities"), (1, "Yama.* is 1.*sysctl"), (3, "Yama.*reboot")]:
            (self.folder / "yama/ptrace_scope").write_text(f"{scope}\n")
            self.assert_refused(subject.pid, words, cli=self.cli,
                                wrapper=["unshare", "--mount", "sh", "-c", script, "sh", *NOBODY])


if __name__ == "__main__":
    unittest.main()
