// Numbers as people read them, and names from another process made safe to print.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace poolalloc::cli {

[[gnu::format(printf, 1, 2)]] std::string formatted(const char* format, ...);

// A sink for Text.
int append_to_string(void* string, std::string_view piece);

std::string amount(uint64_t bytes);        // 1.5 MiB
std::string signed_amount(int64_t bytes);  // +1.5 MiB
std::string duration(double seconds);      // 0.4 s, 12 min
double percent(uint64_t part, uint64_t whole);

// Printable ASCII, so one column a byte. Any other byte, and a backslash, becomes \xNN.
std::string printable(std::string_view name);

// These two come with their quotes. What is not UTF-8 becomes U+FFFD.
std::string json_string(std::string_view name);
std::string prometheus_string(std::string_view name);

}  // namespace poolalloc::cli
