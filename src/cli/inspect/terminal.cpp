#include "cli/inspect/terminal.hpp"

#include <sys/ioctl.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string_view>

namespace poolalloc::cli {
namespace {

const char* variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

// By the variables alone: a container often names a locale that it does not have.
bool wants_utf8() {
  for (const char* name : {"LC_ALL", "LC_CTYPE", "LANG"}) {
    const char* value = variable(name);
    if (*value == '\0') continue;
    return strcasestr(value, "utf-8") != nullptr || strcasestr(value, "utf8") != nullptr;
  }
  return false;
}

void send(const std::string& text) {
  std::fputs(text.c_str(), stdout);
  std::fflush(stdout);
}

}  // namespace

bool is_screen(int descriptor) {
  const std::string_view kind = variable("TERM");
  return isatty(descriptor) != 0 && !kind.empty() && kind != "dumb";
}

Display display_of(int descriptor) {
  Display display{.colour = *variable("NO_COLOR") == '\0', .unicode = wants_utf8()};
  winsize window{};
  if (ioctl(descriptor, TIOCGWINSZ, &window) == 0 && window.ws_col != 0 && window.ws_row != 0) {
    display.columns = window.ws_col;
    display.rows = window.ws_row;
  }
  return display;
}

FullScreen::FullScreen() {
  // A job in the background would be stopped for touching the keyboard.
  if (tcgetpgrp(STDIN_FILENO) == getpgrp() && tcgetattr(STDIN_FILENO, &before_) == 0) {
    keyboard_ = STDIN_FILENO;
    termios keys = before_;
    keys.c_lflag &= ~(ICANON | ECHO);
    keys.c_cc[VMIN] = 1;
    keys.c_cc[VTIME] = 0;
    tcsetattr(keyboard_, TCSANOW, &keys);
  }
  send("\033[?1049h\033[?25l");  // the alternate screen, without a cursor
}

FullScreen::~FullScreen() {
  send("\033[?25h\033[?1049l");
  if (keyboard_ >= 0) tcsetattr(keyboard_, TCSANOW, &before_);
}

// Each line is erased before it is written: erasing after a full one would take its last character.
void FullScreen::show(const std::vector<std::string>& lines) {
  std::string frame = "\033[H";
  for (const std::string& line : lines)
    frame += (&line == lines.data() ? "\033[K" : "\r\n\033[K") + line;
  if (lines.size() < display_of(STDOUT_FILENO).rows) frame += "\r\n\033[J";
  send(frame);
}

}  // namespace poolalloc::cli
