"""poolalloc profile."""

import os
import random
import re
import shlex
import shutil
import signal
import subprocess
import time
import unittest
from pathlib import Path

from harness import CLI, LIBRARY, MIB, STATIC_SUBJECT, SUBJECT, Case, children_of, eventually, works

OFF = {"sampling": False, "open": True}
CONTAINER = ["unshare", "--user", "--map-root-user", "--mount", "--pid", "--fork", "--mount-proc"]


def own_bytes(folded):
    """Maps each innermost function to its bytes."""
    sums = {}
    for line in folded.splitlines():
        stack, size = line.rsplit(" ", 1)
        sums[stack.split(";")[-1]] = sums.get(stack.split(";")[-1], 0) + int(size)
    return sums


class Profile(Case):
    def attach(self, subject, *arguments):
        """Returns once the next allocation will be sampled."""
        command = self.spawn([CLI, "profile", str(subject.pid), "--seconds=100", *arguments],
                             stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.assertRegex(command.stderr.readline(), "^Sampling process")
        return command

    def finish(self, command, number=signal.SIGINT):
        command.send_signal(number)
        output, errors = command.communicate(timeout=60)
        self.assertEqual(command.returncode, 0, errors)
        return output

    def profile_of(self, subject, letters, *arguments):
        command = self.attach(subject, *arguments)
        subject.do(letters)
        return self.finish(command)

    def assert_finds_the_leak(self, folded):
        sums = own_bytes(folded)
        self.assertEqual(sums.keys(), {"new_reply", "leak"})
        self.assert_close(sums["new_reply"], 24 * MIB)
        self.assertEqual(sums["leak"], 4 * MIB)
        self.assertIn(";obey;leak;forget_reply;new_reply ", folded)

    def test_the_leaking_function_is_on_top(self):
        subject = self.start()
        subject.do("l")  # from before, and so not in the profile
        output = self.profile_of(subject, "l")
        top = re.search(r"\n\n\+([\d.]+) MiB .*\n +new_reply  subject.c:\d+\n +forget_reply ",
                        output)
        self.assertEqual(top.start(), output.index("\n\n"))
        print(f"{top[1]} of 24 MiB")
        self.assert_close(float(top[1]), 24)
        self.assertTrue(output.endswith(f"Wrote poolalloc-{subject.pid}.pb.gz\n"))
        subject.do("a")
        self.assertEqual(subject.record(), OFF)

    def test_growth_that_has_stopped_is_shown_as_such(self):
        subject = self.start()
        command = self.attach(subject)
        start = time.monotonic()
        subject.do("l")
        time.sleep(0.5 + 4 * (time.monotonic() - start))
        self.assertRegex(self.finish(command), r"blocks, 0 B in the last .* s\n +new_reply")

    @unittest.skipUnless(shutil.which("go"), "needs go tool pprof")
    def test_pprof_needs_no_binary(self):
        program = shutil.copy(SUBJECT, self.folder)
        self.profile_of(self.start(program=program), "l", "-o", "heap.pb.gz")
        os.unlink(program)
        result = subprocess.run(["go", "tool", "pprof", "-top", "-unit=B", "heap.pb.gz"],
                                cwd=self.folder, capture_output=True, text=True, check=True)
        self.assertEqual(result.stderr, "")
        notes = subprocess.check_output(["readelf", "-n", SUBJECT], text=True)
        self.assertIn(re.search(r"Build ID: \w+", notes)[0], result.stdout)
        first = result.stdout.partition("cum%\n")[2].split()
        self.assertEqual(first[5], "new_reply")
        self.assert_close(int(first[0].rstrip("B")), 24 * MIB)

    def test_in_every_mode_and_again(self):
        for options in [{"POOLALLOC_THREAD": 0}, {"POOLALLOC_CHECK": 1},
                        {"POOLALLOC_PROFILE": "heap"}, {"GLIBC_TUNABLES": "glibc.pthread.rseq=0"},
                        {"program": STATIC_SUBJECT, "library": ""}]:
            with self.subTest(options):
                subject = self.start(**options)
                for _ in range(2):
                    self.assert_finds_the_leak(self.profile_of(subject, "l", "--folded"))

    def test_a_process_that_was_started_with_the_option_gives_its_whole_heap_at_once(self):
        subject = self.start(POOLALLOC_PROFILE="heap")
        subject.do("l")
        self.assert_finds_the_leak(self.command("profile", subject.pid, "--folded").stdout)
        self.profile_of(subject, "a", "--folded")
        subject.do("a")
        self.assertTrue(subject.record()["sampling"])

    def test_an_old_buffer_counts_with_what_it_grew(self):
        subject = self.start()
        subject.do("ggggg")
        for _ in range(2):
            self.assert_close(own_bytes(self.profile_of(subject, "gg", "--folded"))["grow_buffer"],
                              16 * MIB)
            subject.do("g")

    def test_small_blocks_that_are_resized_in_place_are_not_lost(self):
        sums = own_bytes(self.profile_of(self.start(), "r", "--folded"))
        self.assert_close(sums.get("append_newline", 0), 16 * MIB)

    @unittest.skipUnless(works(*CONTAINER, "true"), "needs user namespaces")
    def test_from_outside_a_container(self):
        (self.folder / "inside").mkdir()
        files = shlex.join([SUBJECT, LIBRARY])
        script = f'mount -t tmpfs none inside && cp {files} inside && exec "$@"'
        subject = self.start(wrapper=[*CONTAINER, "sh", "-c", script, "sh"],
                             program=f"inside/{Path(SUBJECT).name}",
                             library=f"inside/{Path(LIBRARY).name}")
        subject.pid = children_of(subject.pid)[0]
        self.assertEqual(list((self.folder / "inside").iterdir()), [])
        self.assert_finds_the_leak(self.profile_of(subject, "l", "--folded"))
        self.assertEqual(self.stats(subject)["dominant"], "live")

    def test_a_stripped_program_gets_offsets_and_no_wrong_names(self):
        program = self.folder / "stripped"
        subprocess.run(["strip", "-o", program, SUBJECT], check=True)
        for name in own_bytes(self.profile_of(self.start(program=program), "l", "--folded")):
            self.assertRegex(name, r"^stripped\+0x\w+$")

    def test_function_names_are_escaped(self):
        program = self.folder / "hostile"
        subprocess.run(["objcopy", "--strip-debug", "--redefine-sym=forget_reply=a;\033[2J",
                        SUBJECT, program], check=True)
        folded = self.profile_of(self.start(program=program), "l", "--folded")
        self.assertIn(r"a:\x1b[2J", own_bytes(folded))

    def test_what_was_seen_survives_the_process(self):
        subject = self.start()
        command = self.attach(subject, "--folded")
        subject.do("l")
        # The command opens the program once it has read a stack.
        opened = Path(f"/proc/{command.pid}/fd")
        eventually(lambda: any(os.path.realpath(link) == os.path.realpath(SUBJECT)
                               for link in opened.iterdir()))
        subject.process.kill()
        output, errors = command.communicate(timeout=60)
        self.assertRegex(errors, "Cut short: .* has ended")
        self.assertIn("new_reply", own_bytes(output))

    def test_sampling_ends_by_itself_after_the_command_is_killed(self):
        subject = self.start(POOLALLOC_THREAD=0)
        command = self.attach(subject)
        subject.do("a")
        command.kill()
        self.assertTrue(subject.record()["sampling"])

        def is_off():
            subject.do("g")
            time.sleep(0.5)
            return subject.record() == OFF
        self.assertTrue(eventually(is_off, 10))

    def test_two_commands_at_once(self):
        subject = self.start()
        first, second = self.attach(subject), self.attach(subject, "--folded")
        self.finish(first, signal.SIGTERM)
        subject.do("l")
        self.assert_finds_the_leak(self.finish(second, signal.SIGHUP))
        subject.do("a")
        self.assertEqual(subject.record(), OFF)

    def test_a_forked_child_does_not_sample(self):
        subject = self.start()
        self.attach(subject)
        subject.do("aka")
        subject.pid = children_of(subject.pid)[0]
        self.assertEqual(subject.record(), OFF)

    def test_busy_threads_survive_commands_that_are_killed_at_any_point(self):
        subject = self.start("busy")
        for arguments in [["stats"], ["profile", "--seconds=0.02", "--folded"]] * 15:
            command = self.spawn([CLI, *arguments, str(subject.pid)], stdout=subprocess.DEVNULL,
                                 stderr=subprocess.DEVNULL)
            time.sleep(random.uniform(0, 0.04))
            command.kill()
            command.wait()
        self.command("profile", subject.pid, "--seconds=0.1", "--folded")
        self.assertTrue(eventually(lambda: subject.record() == OFF))
        self.assertIsNone(subject.process.poll())

    def test_files_are_checked_first_and_never_lost(self):
        subject = self.start()
        result = self.command("profile", subject.pid, "-o", "missing/heap", status=1)
        self.assertRegex(result.stderr, r"\A.*cannot write 'missing/heap': No such file.*\n\Z")
        earlier = self.folder / f"poolalloc-{subject.pid}.pb.gz"
        earlier.write_text("earlier")
        output = self.command("profile", subject.pid, "--seconds=0.01").stdout
        self.assertIn("too little to be sampled", output)
        self.assertIn(f"poolalloc-{subject.pid}.1.pb.gz", output)
        self.attach(subject, "-o", earlier).kill()
        self.assertEqual(earlier.read_text(), "earlier")
        result = self.command("profile", subject.pid, "--seconds=0.01", "-o", "/dev/full", status=1)
        self.assertIn("No space left", result.stderr)


if __name__ == "__main__":
    unittest.main()
