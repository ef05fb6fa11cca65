#include "cli/comparison_output.hpp"

#include <algorithm>
#include <cstdio>

namespace poolalloc::cli {
namespace {

using Row = std::vector<std::string>;

std::string fixed(double value, int decimals) {
  char text[64];
  std::snprintf(text, sizeof text, "%.*f", decimals, value);
  return text;
}

std::string with_range(const Spread& spread, double factor, int decimals) {
  return fixed(spread.median * factor, decimals) + " (" + fixed(spread.min * factor, decimals) +
         "-" + fixed(spread.max * factor, decimals) + ")";
}

std::string ratio_cell(const Comparison& comparison, const Result& result, const char* metric) {
  const Samples* baseline = comparison.baseline_for(result, metric);
  if (baseline == nullptr) return {};
  const Samples& samples = result.metrics.at(metric);
  return with_range(ratio_of(samples, *baseline), 1, 2) +
         (is_noise(samples, *baseline) ? " ~" : "");
}

std::string aligned(const std::vector<Row>& rows) {
  std::vector<size_t> widths(rows[0].size());
  for (const Row& row : rows) {
    for (size_t column = 0; column < row.size(); ++column) {
      widths[column] = std::max(widths[column], row[column].size());
    }
  }
  std::string text;
  for (const Row& row : rows) {
    for (size_t column = 0; column < row.size(); ++column) {
      text += row[column] + std::string(widths[column] - row[column].size() + 2, ' ');
    }
    text.erase(text.find_last_not_of(' ') + 1);
    text += '\n';
  }
  return text;
}

std::string table(const Comparison& comparison) {
  const auto first = std::find_if(comparison.results.begin(), comparison.results.end(),
                                  [](const Result& result) { return result.problem.empty(); });
  if (first == comparison.results.end()) return {};
  const bool brief = spread_of(first->metrics.at(kSeconds)).median < 0.1;
  std::vector<Row> rows = {
      {"allocator", brief ? "time, ms" : "time, s", "ratio", "peak memory, MiB", "ratio"}};
  for (const Result& result : comparison.results) {
    if (!result.problem.empty()) continue;
    rows.push_back(
        {result.allocator.name,
         with_range(spread_of(result.metrics.at(kSeconds)), brief ? 1000 : 1, brief ? 2 : 3),
         ratio_cell(comparison, result, kSeconds),
         with_range(spread_of(result.metrics.at(kPeakMib)), 1, 1),
         ratio_cell(comparison, result, kPeakMib)});
  }
  return aligned(rows) + "\nMedian (range) of " + std::to_string(comparison.rounds) +
         (comparison.rounds == 1 ? " run" : " runs") + ". Ratios are to " +
         comparison.results[0].allocator.name + "; ~ marks a difference that is only noise.\n";
}

std::string difference(const Samples& baseline, const Samples& peer, const std::string& what) {
  if (is_noise(baseline, peer)) return what + " within noise";
  const double percent = 100 * (ratio_of(baseline, peer).median - 1);
  const double size = percent < 0 ? -percent : percent;
  return fixed(size, size < 10 ? 1 : 0) + (percent < 0 ? "% less " : "% more ") + what;
}

std::string conclusions(const Comparison& comparison) {
  const Result& baseline = comparison.results[0];
  if (!baseline.problem.empty()) return {};
  if (!comparison.caveat.empty()) return "\nNo verdict: " + comparison.caveat + ".\n";
  if (comparison.rounds < kFewestTellingRounds) {
    return "It takes " + std::to_string(kFewestTellingRounds) +
           " runs or more to tell a difference from noise.\n";
  }
  std::string text = "\n";
  for (const Result& peer : comparison.results) {
    if (&peer == &baseline || !peer.problem.empty()) continue;
    text += baseline.allocator.name + " against " + peer.allocator.name + ": " +
            difference(baseline.metrics.at(kSeconds), peer.metrics.at(kSeconds), "time") + ", " +
            difference(baseline.metrics.at(kPeakMib), peer.metrics.at(kPeakMib), "memory") + "\n";
  }
  return text;
}

// A command that fails by itself fails alike under every allocator, and is reported once.
std::string problems(const Comparison& comparison) {
  std::map<std::string, std::string> names_by_problem;
  for (const Result& result : comparison.results) {
    if (result.problem.empty()) continue;
    std::string& names = names_by_problem[result.problem];
    names += (names.empty() ? "" : ", ") + result.allocator.name;
  }
  std::string text;
  for (const auto& [problem, names] : names_by_problem) {
    text += "No result for " + names + ": ";
    for (const char letter : problem) text += letter == '\n' ? "\n  | " : std::string(1, letter);
    text += '\n';
  }
  return text;
}

// The length of the well-formed UTF-8 sequence of two or more bytes at `text`, or 0.
size_t sequence_length(const unsigned char* text) {
  const unsigned first = text[0];
  if (first < 0xc2 || first > 0xf4) return 0;
  const size_t length = first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
  const unsigned low = first == 0xe0 ? 0xa0 : first == 0xf0 ? 0x90 : 0x80;
  const unsigned high = first == 0xed ? 0x9f : first == 0xf4 ? 0x8f : 0xbf;
  if (text[1] < low || text[1] > high) return 0;
  for (size_t index = 2; index < length; ++index) {
    if ((text[index] & 0xc0) != 0x80) return 0;
  }
  return length;
}

// Arguments and error messages may hold any bytes; JSON may not.
std::string json(const std::string& text) {
  std::string quoted = "\"";
  for (size_t index = 0; index < text.size(); ++index) {
    const auto* rest = reinterpret_cast<const unsigned char*>(text.c_str() + index);
    if (const size_t length = sequence_length(rest)) {
      quoted.append(text, index, length);
      index += length - 1;
    } else if (*rest < ' ' || *rest >= 0x80 || *rest == '"' || *rest == '\\') {
      char escape[8];
      std::snprintf(escape, sizeof escape, "\\u%04x", *rest >= 0x80 ? 0xfffd : *rest);
      quoted += escape;
    } else {
      quoted += text[index];
    }
  }
  return quoted + '"';
}

std::string json(double value) {
  char text[32];
  std::snprintf(text, sizeof text, "%.7g", value);
  return text;
}

template <typename Value>
std::string json(const std::vector<Value>& values) {
  std::string text = "[";
  for (const Value& value : values) text += (text.size() > 1 ? ", " : "") + json(value);
  return text + "]";
}

std::string json_fields(const Spread& spread) {
  return "\"median\": " + json(spread.median) + ", \"min\": " + json(spread.min) +
         ", \"max\": " + json(spread.max);
}

std::string result_json(const Comparison& comparison, const Result& result) {
  std::string text = "{\"name\": " + json(result.allocator.name) +
                     ", \"library\": " + json(result.allocator.library) +
                     ", \"error\": " + (result.problem.empty() ? "null" : json(result.problem));
  for (const auto& [metric, samples] : result.metrics) {
    text += ",\n     " + json(metric) + ": {" + json_fields(spread_of(samples)) +
            ", \"samples\": " + json(samples);
    if (const Samples* baseline = comparison.baseline_for(result, metric)) {
      text += ",\n       \"ratio\": {" + json_fields(ratio_of(samples, *baseline)) +
              ", \"noise\": " + (is_noise(samples, *baseline) ? "true" : "false") + "}";
    }
    text += "}";
  }
  return text + "}";
}

}  // namespace

std::string comparison_text(const Comparison& comparison) {
  return table(comparison) + conclusions(comparison) + problems(comparison);
}

std::string comparison_json(const Comparison& comparison) {
  std::string text = "{\n  \"command\": " + json(comparison.command.words) +
                     ",\n  \"runs\": " + std::to_string(comparison.rounds) + ",\n  \"caveat\": " +
                     (comparison.caveat.empty() ? "null" : json(comparison.caveat)) +
                     ",\n  \"allocators\": [";
  for (const Result& result : comparison.results) {
    text += (text.back() == '[' ? "\n    " : ",\n    ") + result_json(comparison, result);
  }
  return text + "\n  ]\n}\n";
}

}  // namespace poolalloc::cli
