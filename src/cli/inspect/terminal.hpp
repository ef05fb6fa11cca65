// The whole of the terminal on stdout, given back as it was found.
#pragma once

#include <termios.h>

#include <cstddef>
#include <string>
#include <vector>

namespace poolalloc::cli {

struct Display {
  size_t columns = 80;
  size_t rows = 24;
  bool colour = false;
  bool unicode = false;
};

// True if the descriptor is a terminal that takes escape sequences.
bool is_screen(int descriptor);

// Follows the window, NO_COLOR and the locale.
Display display_of(int descriptor);

class FullScreen {
 public:
  FullScreen();
  ~FullScreen();
  FullScreen(const FullScreen&) = delete;
  FullScreen& operator=(const FullScreen&) = delete;

  // The descriptor on which keys come one by one, or -1.
  int keyboard() const { return keyboard_; }

  static void show(const std::vector<std::string>& lines);

 private:
  int keyboard_ = -1;
  termios before_{};
};

}  // namespace poolalloc::cli
