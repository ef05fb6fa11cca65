// Rare code: see preload/rare_code.ld.
#include "base/text.hpp"
#include "base/assert.hpp"

#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <iterator>

#include "base/bits.hpp"
#include "base/quiet_signals.hpp"
#include "base/system_call.hpp"

namespace poolalloc {
namespace {

int write_all(void* descriptor, std::string_view piece) {
  const Permit permit(Permit::kDemanded);
  const QuietSignals quiet;
  while (!piece.empty()) {
    const long written = system_call(SYS_write, descriptor, piece.data(), piece.size());
    if (written == -EINTR) continue;
    if (written <= 0) return written == 0 ? EIO : static_cast<int>(-written);
    piece.remove_prefix(written);
  }
  return 0;
}

Text last_message() {
  return own_ending != nullptr ? Text(own_ending->keep_message, nullptr) : Text(STDERR_FILENO);
}

[[noreturn]] void abort_program() {
  if (own_ending != nullptr) own_ending->abort();
  std::abort();
}

}  // namespace

Text::Text(int descriptor) : Text(write_all, pointer_to(descriptor)) {}

Text& Text::operator<<(std::string_view text) {
  if (text.size() > sizeof buffer_) {
    if (flush() == 0) error_ = sink_(context_, text);
    return *this;
  }
  for (const char character : text) {
    if (used_ == sizeof buffer_) flush();
    buffer_[used_++] = character;
  }
  return *this;
}

Text& Text::operator<<(uint64_t number) { return digits(number, 10); }

Text& Text::operator<<(Hex number) { return (*this << "0x").digits(number.value, 16); }

Text& Text::operator<<(Bytes amount) {
  if (amount.value < kKiB) return *this << amount.value << " B";
  static constexpr char kUnits[][5] = {" KiB", " MiB", " GiB", " TiB"};
  size_t unit = 0;
  uint64_t scaled = amount.value;  // in 1024ths of the unit
  for (; scaled >= kMiB && unit + 1 < std::size(kUnits); ++unit) scaled /= kKiB;
  const uint64_t tenths = (scaled * 10 + kKiB / 2) / kKiB;
  return *this << tenths / 10 << "." << tenths % 10 << kUnits[unit];
}

int Text::flush() {
  if (used_ != 0 && error_ == 0) error_ = sink_(context_, {buffer_, used_});
  used_ = 0;
  return error_;
}

Text& Text::digits(uint64_t number, unsigned base) {
  char text[20];
  size_t first = sizeof text;
  do {
    text[--first] = "0123456789abcdef"[number % base];
    number /= base;
  } while (number != 0);
  return *this << std::string_view(text + first, sizeof text - first);
}

void report_failed_assertion(const char* condition, const char* file, int line) {
  last_message() << "poolalloc: " << file << ":" << static_cast<uint64_t>(line)
                 << ": assertion failed: " << condition << "\n";
  abort_program();
}

void report_misuse(const char* fault, const void* address) {
  last_message() << "poolalloc: " << fault << ": " << Hex{address_of(address)} << "\n";
  abort_program();
}

}  // namespace poolalloc
