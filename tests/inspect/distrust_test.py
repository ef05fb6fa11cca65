"""poolalloc profile with files, paths and a record that are not what they should be."""

import array
import os
import random
import re
import shutil
import signal
import struct
import subprocess
import unittest
from pathlib import Path

from harness import CLI, LIBRARY, MIB, SUBJECT, Case, children_of, eventually, works

NAMESPACES = ["unshare", "--user", "--map-root-user", "--mount"]
MAPPED_AT = 0x2000000000  # by the subject's letter m


def run(*command):
    subprocess.run(command, check=True)


def section_of(program, name):
    table = subprocess.check_output(["readelf", "-SW", program], text=True,
                                    stderr=subprocess.DEVNULL)
    found = re.search(rf"{re.escape(name)} +\w+ +\w+ (\w+) (\w+)", table)
    return int(found[1], 16), int(found[2], 16)


class Files(Case):
    def split_program(self, *options):
        """Returns a program without names, and the file that it names for them."""
        program, names = self.folder / "program", self.folder / "program.debug"
        run("objcopy", *options, "--only-keep-debug", SUBJECT, names)
        run("objcopy", *options, "--strip-all", f"--add-gnu-debuglink={names}", SUBJECT, program)
        return program, names

    def leaking(self, program, **options):
        subject = self.start(program=program, POOLALLOC_PROFILE="heap", **options)
        subject.do("l")
        return subject

    def profile(self, subject):
        return self.command("profile", subject.pid, "--folded")

    def assert_addresses_only(self, folded):
        self.assertRegex(folded, r";program\+0x\w+ \d{8}\n")
        self.assertNotIn("forget_reply", folded)

    def test_a_debug_file_is_found_by_build_id_or_checksum_and_no_other_is_taken(self):
        for options in [], ["--remove-section=.note.gnu.build-id"]:
            program, names = self.split_program(*options)
            subject = self.leaking(program)
            self.assertIn(";forget_reply;new_reply ", self.profile(subject).stdout)
            shutil.copy(LIBRARY, names)
            self.assert_addresses_only(self.profile(subject).stdout)
            program.unlink()

    def test_a_fifo_or_a_device_is_not_opened(self):
        program, names = self.split_program()
        subject = self.leaking(program)
        names.unlink()
        os.mkfifo(names)
        writer = self.spawn(["sh", "-c", ": >program.debug"])  # ends if the FIFO gets a reader
        self.assert_addresses_only(self.profile(subject).stdout)
        self.assertIsNone(writer.poll())
        for target in "/dev/zero", "/proc/self/mem", "program.debug":
            names.unlink()
            names.symlink_to(target)
            self.assert_addresses_only(self.profile(subject).stdout)

    @unittest.skipUnless(works(*NAMESPACES, "true"), "needs user namespaces")
    def test_links_resolve_in_the_targets_root(self):
        program, names = self.split_program()
        for folder in "ours", "theirs":
            (self.folder / folder).mkdir()
        real = names.rename(self.folder / "ours/names")
        subject = self.leaking(program, wrapper=[*NAMESPACES, "sh", "-c",
                                                 'mount --bind theirs ours && exec "$@"', "sh"])
        for target in real, f"{'../' * 20}{real}", f"/proc/{os.getpid()}/root{real}":
            names.symlink_to(target)
            self.assertTrue(names.exists())
            self.assert_addresses_only(self.profile(subject).stdout)
            names.unlink()
        names.symlink_to(real)
        real.rename(self.folder / "theirs/names")
        self.assertIn(";forget_reply;new_reply ", self.profile(subject).stdout)

    @unittest.skipUnless(works(*NAMESPACES, "true"), "needs user namespaces")
    def test_after_chroot_the_programs_folder_is_found_and_not_left(self):
        program, names = self.split_program()
        subject = self.leaking(program, wrapper=NAMESPACES)
        subject.do("c")
        self.assertIn(";forget_reply;new_reply ", self.profile(subject).stdout)
        names.symlink_to(names.rename(self.folder / "names"))  # in there, no such path exists
        self.assert_addresses_only(self.profile(subject).stdout)

    def test_a_huge_file(self):
        for options, found in ([], True), (["--remove-section=.note.gnu.build-id"], False):
            program, names = self.split_program(*options)
            os.truncate(names, 1 << 40)
            self.assertEqual("new_reply" in self.profile(self.leaking(program)).stdout, found)
            program.unlink()
            names.unlink()

    def test_a_section_that_is_too_big_costs_the_lines_and_not_the_names(self):
        program, names = self.split_program()
        offset, size = section_of(names, ".debug_info")
        names.write_bytes(names.read_bytes().replace(struct.pack("QQ", offset, size),
                                                     struct.pack("QQ", offset, 1 << 39)))
        os.truncate(names, 1 << 40)
        result = self.profile(self.leaking(program))
        self.assertRegex(result.stdout, r";leak;forget_reply \d{8}\n")
        self.assertRegex(result.stderr, "missing for program.*too big")

    def test_corrupt_files(self):
        program, names = self.split_program()
        subject, sound = self.leaking(program), names.read_bytes()
        places = [section_of(names, name) for name in
                  (".debug_info", ".debug_abbrev", ".debug_line", ".symtab", ".strtab")]
        places.append((len(sound) - 2000, 2000))  # the sections' headers
        generator = random.Random(1)
        for offset, size in places * 2:
            damaged = bytearray(sound)
            for _ in range(size // 20):
                damaged[offset + generator.randrange(size)] = generator.randrange(256)
            names.write_bytes(damaged)
            folded = self.profile(subject).stdout
            self.assertRegex(folded, r"\A([ -~]+ \d+\n)+\Z")
            self.assertGreater(sum(int(line.split()[-1]) for line in folded.splitlines()), 24 * MIB)

    def stop_the_parser(self):
        """Returns the command, and its child that is busy with the checksum of a big file."""
        program, names = self.split_program("--remove-section=.note.gnu.build-id")
        os.truncate(names, 1 << 30)
        command = self.spawn([CLI, "profile", str(self.leaking(program).pid), "--folded"],
                             stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

        def parser():
            try:
                return next((child for child in children_of(command.pid) if any(
                    link.resolve() == names for link in Path(f"/proc/{child}/fd").iterdir())), None)
            except OSError:
                return None
        child = eventually(parser)
        os.kill(child, signal.SIGSTOP)
        return command, child

    @unittest.skipUnless(os.geteuid() == 0, "needs root, to look at the parser")
    def test_the_parser_has_no_rights_and_may_die(self):
        command, child = self.stop_the_parser()
        status = Path(f"/proc/{child}/status").read_text()
        for line in ("Uid:\t65534\t65534\t65534", "CapPrm:\t0000000000000000", "Seccomp:\t2",
                     "NoNewPrivs:\t1"):
            self.assertIn(line, status)
        self.assertCountEqual(
            [link.resolve().name.split(":")[0] for link in Path(f"/proc/{child}/fd").iterdir()],
            ["socket", "program", "program.debug"])
        os.kill(child, signal.SIGKILL)
        folded, errors = command.communicate(timeout=60)
        self.assert_addresses_only(folded)
        self.assertIn("__libc_start_main", folded)
        self.assertRegex(errors, "missing for program, .*its parser died")

    @unittest.skipUnless(os.geteuid() == 0, "needs root, to look at the parser")
    def test_a_parser_that_hangs_is_given_up(self):
        command, child = self.stop_the_parser()
        folded, errors = command.communicate(timeout=60)
        self.assert_addresses_only(folded)
        self.assertRegex(errors, "missing for program, .*took more than 10 s")
        self.assertFalse(Path(f"/proc/{child}").exists())

    def test_without_elfutils(self):
        subject = self.leaking(shutil.copy(SUBJECT, self.folder / "program"))
        (self.folder / "libdw.so.1").write_text("not a library")
        result = self.command("profile", subject.pid, "--folded",
                              wrapper=["env", f"LD_LIBRARY_PATH={self.folder}"])
        self.assert_addresses_only(result.stdout)
        self.assertEqual(result.stderr.count("elfutils is not installed"), 1)


class Record(Case):
    def test_endless_stacks_cost_one_line_and_bounded_memory(self):
        # Sites of 64 frames that overlap, so that a few megabytes show gigabytes. Too many of them
        # at first, and then few enough, but with too many addresses.
        for count in 600_000, 200_000:
            subject = self.start(POOLALLOC_PROFILE="heap")
            subject.do("gm")
            words = array.array("Q", range(1, 8 * count + 100))
            older = range(MAPPED_AT + 64, MAPPED_AT + 64 * (count + 1), 64)
            words[4:8 * count:8] = array.array("Q", older)
            words[5:8 * count:8] = array.array("Q", [64]) * count
            words[8 * count - 4] = 0
            with open(f"/proc/{subject.pid}/mem", "r+b", buffering=0) as memory:
                os.pwrite(memory.fileno(), words.tobytes(), MAPPED_AT)
                newest_site = subject.record_address() + 32
                os.pwrite(memory.fileno(), struct.pack("Q", MAPPED_AT), newest_site)
            result = self.command("profile", subject.pid, status=1,
                                  wrapper=["prlimit", f"--as={512 * MIB}"])
            self.assertRegex(result.stderr, r"\A.*shows more than the 256 MiB.*\n\Z")


class Output(Case):
    def setUp(self):
        super().setUp()
        self.subject = self.start(POOLALLOC_PROFILE="heap")
        self.subject.do("g")
        self.precious = self.folder / "precious"
        self.precious.write_text("precious")

    def write(self, path, status=0):
        result = self.command("profile", self.subject.pid, "--folded", "-o", path, status=status)
        self.assertEqual(self.precious.read_text(), "precious")
        self.assertEqual(list(self.folder.glob(".poolalloc*")), [])
        return result

    def test_a_file_is_private_and_replaces_what_was_there(self):
        os.link(self.precious, self.folder / "linked")
        for name in "new", "linked":
            self.write(name)
            self.assertEqual((self.folder / name).stat().st_mode & 0o777, 0o600)
            self.assertIn("grow_buffer", (self.folder / name).read_text())

    def test_a_link_is_not_followed(self):
        for target in "precious", "absent":
            (self.folder / f"to-{target}").symlink_to(target)
            self.assertIn("is a symbolic link", self.write(f"to-{target}", status=1).stderr)
        self.assertFalse((self.folder / "absent").exists())

    def test_a_fifo_without_a_reader_is_not_waited_for(self):
        os.mkfifo(self.folder / "fifo")
        self.assertIn("nobody reads", self.write("fifo", status=1).stderr)

    def test_descriptors_may_be_named(self):
        self.assertIn("grow_buffer", self.write("/dev/stdout").stdout)
        self.assertIn("grow_buffer", self.write("/dev/fd/2").stderr)

    @unittest.skipUnless(os.geteuid() == 0, "needs root, to give files away")
    def test_another_users_link_to_a_folder_or_fifo_is_refused(self):
        (self.folder / "way").symlink_to(self.folder)
        self.write("way/new")
        os.mkfifo(self.folder / "fifo")
        for name, path in ("way", "way/precious"), ("fifo", "fifo"):
            os.lchown(self.folder / name, 65534, 65534)
            self.assertIn("another user's", self.write(path, status=1).stderr)


if __name__ == "__main__":
    unittest.main()
