#include "cli/comparison_output.hpp"

#include <algorithm>
#include <utility>

#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

using Row = std::vector<std::string>;

std::string fixed(double value, int decimals) { return formatted("%.*f", decimals, value); }

struct Measure {
  const char* metric;
  const char* heading;
  const char* noun;  // in a conclusion; null if it has no part in that
  bool is_time = false;
};

using Table = std::vector<Measure>;

std::vector<Table> tables_for(const Command& command) {
  if (command.workload) {
    return {{{kTotalPeakMib, "total peak", "memory at the peak"},
             {kIdleMib, "after idling", "memory after idling"}},
            {{kSeconds, "load's time", "time", true}, {kCpuSeconds, "server's CPU", "CPU", true}}};
  }
  return {{{kTotalPeakMib, "total peak", "memory"},
           {kSeconds, "time", "time", true},
           {kPeakMib, "largest process", nullptr}}};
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

// `sample` is a result that decides the units.
std::string table(const Comparison& comparison, const Table& measures, const Result& sample) {
  std::vector<Row> rows = {{"allocator"}};
  for (const Result& result : comparison.results) {
    if (result.problem.empty()) rows.push_back({result.allocator.name});
  }
  for (const Measure& measure : measures) {
    const bool brief = measure.is_time && spread_of(sample.metrics.at(measure.metric)).median < 0.1;
    const char* unit = brief ? ", ms" : measure.is_time ? ", s" : ", MiB";
    const int decimals = brief ? 2 : measure.is_time ? 3 : 1;
    auto row = rows.begin();
    row->push_back(measure.heading + std::string(unit));
    if (measure.noun != nullptr) row->emplace_back("ratio");
    for (const Result& result : comparison.results) {
      if (!result.problem.empty()) continue;
      const Spread spread = spread_of(result.metrics.at(measure.metric));
      (++row)->push_back(measure.noun != nullptr ? with_range(spread, brief ? 1000 : 1, decimals)
                                                 : fixed(spread.median, decimals));
      if (measure.noun != nullptr) row->push_back(ratio_cell(comparison, result, measure.metric));
    }
  }
  return aligned(rows);
}

std::string tables(const Comparison& comparison) {
  const auto first = std::find_if(comparison.results.begin(), comparison.results.end(),
                                  [](const Result& result) { return result.problem.empty(); });
  if (first == comparison.results.end()) return {};
  std::string text;
  for (const Table& measures : tables_for(comparison.command)) {
    text += table(comparison, measures, *first) + "\n";
  }
  text += "Median (range) of " + std::to_string(comparison.rounds) +
          (comparison.rounds == 1 ? " run" : " runs") + ". Ratios are to " +
          comparison.results[0].allocator.name + "; ~ marks a difference that is only noise.\n";
  for (const std::string& note : comparison.notes) text += note + "\n";
  return text;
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
    std::string separator = baseline.allocator.name + " against " + peer.allocator.name + ": ";
    for (const Table& measures : tables_for(comparison.command)) {
      for (const auto& [metric, heading, noun, is_time] : measures) {
        if (noun == nullptr) continue;
        text += std::exchange(separator, ", ") +
                difference(baseline.metrics.at(metric), peer.metrics.at(metric), noun);
      }
      separator = ",\n    ";
    }
    text += "\n";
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

std::string json(const std::string& text) { return json_string(text); }
std::string json(double value) { return formatted("%.7g", value); }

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
  return tables(comparison) + conclusions(comparison) + problems(comparison);
}

std::string comparison_json(const Comparison& comparison) {
  std::string text =
      "{\n  \"command\": " + json(comparison.command.words) +
      ",\n  \"runs\": " + std::to_string(comparison.rounds) +
      ",\n  \"caveat\": " + (comparison.caveat.empty() ? "null" : json(comparison.caveat)) +
      ",\n  \"notes\": " + json(std::vector(comparison.notes.begin(), comparison.notes.end()));
  if (const auto& workload = comparison.command.workload) {
    text += ",\n  \"load\": " + json(workload->load) +
            ",\n  \"ready\": " + (workload->ready.empty() ? "null" : json(workload->ready)) +
            ",\n  \"idle_seconds\": " + json(workload->idle_seconds);
  }
  text += ",\n  \"allocators\": [";
  for (const Result& result : comparison.results) {
    text += (text.back() == '[' ? "\n    " : ",\n    ") + result_json(comparison, result);
  }
  return text + "\n  ]\n}\n";
}

}  // namespace poolalloc::cli
