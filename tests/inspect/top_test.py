"""poolalloc top, in tmux and into a pipe."""

import os
import re
import shlex
import shutil
import subprocess
import unittest

from harness import CLI, HOSTILE_NAME, MIB, Case, eventually


@unittest.skipUnless(shutil.which("tmux"), "needs tmux")
class InATerminal(Case):
    def tmux(self, *arguments):
        environment = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8"}
        return subprocess.check_output(
            ["tmux", "-f", "/dev/null", "-S", self.folder / "socket", *arguments],
            env=environment, encoding="utf-8")

    def open_top(self, subject, variables="", options=""):
        self.tmux("new-session", "-d", "-x", "100", "-y", "30", "env PS1='$ ' sh -i")
        self.addCleanup(self.tmux, "kill-server")
        self.type(f"{variables} {shlex.quote(CLI)} top {subject.pid} --interval 0.1 {options}")
        self.await_screen("TREND")

    def type(self, line):
        self.tmux("send-keys", line, "Enter")

    def await_screen(self, pattern, *flags):
        eventually(lambda: re.search(pattern, self.tmux("capture-pane", "-p", *flags)))
        self.assertRegex(self.tmux("capture-pane", "-p", *flags), pattern)

    def assert_given_back(self):
        state = "#{alternate_on} #{cursor_flag}"
        self.assertTrue(eventually(lambda: self.tmux("display", "-p", state) == "0 1\n"))
        self.type("stty -a | grep -c -e -icanon -e '-echo '")
        self.await_screen(r"'\n(\$ )?0\n")

    def test_it_follows_a_leak_and_quits_on_q(self):
        subject = self.start("plain", HOSTILE_NAME)
        self.open_top(subject)
        subject.do("l")
        self.await_screen(r"live blocks +2\d\.\d MiB +\d+% +\+2\d\.\d MiB  ▁.*█")
        self.await_screen(r"(?s)\Aa\"\\x5c\\x0a\\x1b.*Live blocks dominate.*Refills a second: head"
                          r".*BLOCK SIZE.*\n96 +2\d\.\d MiB.*███")
        self.await_screen("\033\\[32m", "-e")
        self.tmux("send-keys", "q")
        self.assert_given_back()

    def test_it_fits_any_window(self):
        subject = self.start()
        subject.do("l")
        self.open_top(subject)
        for columns, rows, pattern in [
                (32, 14, r"(?s)\Ainspect_subject.*\nlive blocks +2\d\.\d MiB +\d+%\ncached"),
                (3, 2, r"\Ains\npec\n\Z"),
                (80, 24, r"(?s)\Ainspect_subject.*TREND.*BLOCK SIZE")]:
            self.tmux("resize-window", "-x", str(columns), "-y", str(rows))
            self.await_screen(pattern)
        self.tmux("send-keys", "C-c")
        self.assert_given_back()

    def test_without_colour_and_unicode(self):
        subject = self.start()
        subject.do("l")
        self.open_top(subject, "NO_COLOR=1 LC_ALL=C")
        self.await_screen(r"\A[\n -~]*####[\n -~]*\Z", "-e")

    def test_a_tree_has_a_row_for_each_process_that_fits(self):
        subject = self.start()
        subject.do("lw")
        self.open_top(subject, options="--tree")
        self.await_screen(r"(?s)\Ainspect_subject: 2 processes.*live blocks +2\d\.\d MiB.*"
                          r"PID PROCESS[^\n]*(\n +\d+ inspect_subject[^\n]*){2}\n\n")
        subject.do("w" * 30)
        self.await_screen(r"(?s)32 processes.*\nand \d+ more\n\Z")

    def test_it_can_be_suspended(self):
        self.open_top(self.start())
        self.tmux("send-keys", "C-z")
        self.assert_given_back()
        self.type("fg")
        self.await_screen("TREND")

    def test_the_last_figures_outlive_the_process(self):
        subject = self.start()
        subject.do("l")
        self.open_top(subject)
        subject.process.kill()
        self.await_screen(r"(?s)live blocks +2\d\.\d MiB.*has ended\n")
        self.assert_given_back()


class IntoAPipe(Case):
    def test_a_line_for_each_look(self):
        subject = self.start()
        subject.do("l")
        heading, *rows = self.command("top", subject.pid, "--count=3",
                                      "--interval=0.01").stdout.splitlines()
        self.assertEqual(len(rows), 3)
        for row in rows:
            fields = dict(zip(heading.split(), row.split(), strict=True))
            self.assert_close(int(fields["live"]), 28 * MIB)
            self.assertEqual(fields["dominant"], "live")

    def test_it_ends_when_the_process_replaces_its_program(self):
        subject = self.start()
        top = self.spawn([CLI, "top", str(subject.pid), "--interval=0.05"], text=True,
                         stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        top.stdout.readline()
        subject.process.stdin.write(b"x")
        self.assertIn("has replaced its program", top.communicate(timeout=30)[1])
        self.assertEqual(top.returncode, 0)


if __name__ == "__main__":
    unittest.main()
