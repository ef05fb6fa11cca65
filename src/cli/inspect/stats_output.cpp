#include "cli/inspect/stats_output.hpp"

#include <algorithm>
#include <span>

#include "cli/support/wording.hpp"
#include "stats/json.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kClassesShown = 5;

std::string remark_on(const Part& part, const Reading& reading) {
  const std::string_view key = part.key;
  if (key == "live") return "allocated and not freed";
  if (key == "cached") return "free, in the caches of CPUs and threads";
  if (key == "gaps") return "free, between live blocks";
  if (key == "free_pages") return "free, not yet returned to the kernel";
  if (key == "metadata") return "the allocator's tables";
  return "files " + amount(reading.footprint.files) + ", stacks and other mappings " +
         amount(reading.other_anonymous());
}

std::string heap_details(const Reading& reading) {
  const stats::Snapshot& heap = reading.heap;
  std::string text = formatted("\n%s\n", kClassHeading);
  const auto classes = reading.biggest_classes();
  for (const auto& size_class : std::span(classes).first(std::min(classes.size(), kClassesShown))) {
    text += class_row(size_class);
    text.erase(text.find_last_not_of(' ') + 1) += '\n';
  }
  text += "\nheap: resident " + amount(heap.resident) + ", peak " + amount(heap.peak) +
          ", returned " + amount(heap.returned) + ", limit " +
          (heap.limit != 0 ? amount(heap.limit) : "none");
  return text + formatted("\npoolalloc %s, mode %s, reclaimer's thread %s\n", heap.version,
                          heap.mode(), heap.thread_running != 0 ? "running" : "not running");
}

// Prometheus's text format. Every sample says whose it is, so that several outputs can be merged.
class Metrics {
 public:
  explicit Metrics(std::string labels) : labels_(std::move(labels)) {}

  Metrics& family(const std::string& name, const char* help) {
    name_ = "poolalloc_" + name;
    text_ += formatted("# HELP %s %s\n# TYPE %s %s\n", name_.c_str(), help, name_.c_str(),
                       name.ends_with("_total") ? "counter" : "gauge");
    return *this;
  }

  template <typename Number>
  Metrics& sample(Number value, const char* label = nullptr, std::string_view text = {}) {
    const std::string own =
        label == nullptr ? "" : formatted(",%s=", label) + prometheus_string(text);
    text_ += name_ + "{" + labels_ + own + "} " + std::to_string(value) + "\n";
    return *this;
  }

  const std::string& text() const { return text_; }

 private:
  std::string labels_;
  std::string name_;
  std::string text_;
};

void add_memory(Metrics& metrics, const Reading& reading) {
  metrics.family("memory_bytes", "The memory of the process, by what it is used for.");
  for (const Part& part : reading.parts()) metrics.sample(part.bytes, "part", part.key);
  metrics.family("kernel_bytes", "What the kernel holds for the process.")
      .sample(reading.footprint.anonymous, "kind", "anonymous")
      .sample(reading.footprint.swapped, "kind", "swapped")
      .sample(reading.footprint.files, "kind", "files");
}

void add_age(Metrics& metrics, const Reading& reading) {
  metrics.family("age_seconds", "How long ago the heap was counted.").sample(reading.age);
}

std::string verdict_and_parts(const Reading& reading) {
  std::string text = reading.verdict() + "\n\n";
  const uint64_t total = reading.total();
  for (const Part& part : reading.parts()) {
    text += formatted("%-14s%10s %4.0f%%  %s\n", part.label, amount(part.bytes).c_str(),
                      percent(part.bytes, total), remark_on(part, reading).c_str());
  }
  return text + formatted("%-14s%10s", "total", amount(total).c_str());
}

// `separator` stands between the members.
std::string parts_json(const Reading& reading, const std::string& separator) {
  std::string parts;
  for (const Part& part : reading.parts()) {
    parts += (parts.empty() ? "\"" : ", \"") + (part.key + ("\": " + std::to_string(part.bytes)));
  }
  const Footprint& kernel = reading.footprint;
  return "\"age_seconds\": " + (reading.counted() ? formatted("%.3f", reading.age) : "null") +
         separator + "\"parts\": {" + parts + "}" + separator + "\"dominant\": \"" +
         reading.dominant().key + "\"" + separator +
         "\"kernel\": {\"anonymous\": " + std::to_string(kernel.anonymous) +
         ", \"swapped\": " + std::to_string(kernel.swapped) +
         ", \"files\": " + std::to_string(kernel.files) + "}";
}

constexpr Member::State kStates[] = {Member::State::kPoolalloc, Member::State::kOther,
                                     Member::State::kUnreadable};

const char* key_of(Member::State state) {
  if (state == Member::State::kPoolalloc) return "poolalloc";
  return state == Member::State::kOther ? "other" : "unreadable";
}

std::string member_json(const Member& member) {
  const Reading& share = member.share;
  return formatted("{\"pid\": %d, \"process\": ", share.pid) + json_string(share.name) +
         ", \"state\": \"" + key_of(member.state) +
         "\", \"problem\": " + (member.problem.empty() ? "null" : json_string(member.problem)) +
         ", \"bytes\": " + std::to_string(share.total()) +
         ", \"resident_bytes\": " + std::to_string(member.resident) + ",\n     " +
         parts_json(share, ", ") + "}";
}

std::string line_of(const std::vector<std::string>& cells) {
  std::string line;
  for (const std::string& cell : cells) line += cell;
  return line + "\n";
}

}  // namespace

std::string as_text(const Reading& reading) {
  std::string text =
      formatted("%s (pid %d), %s\n%s\n", printable(reading.name).c_str(), reading.pid,
                reading.freshness().c_str(), verdict_and_parts(reading).c_str());
  if (reading.untouched() > reading.total() / 20) {
    text += "At least " + amount(reading.untouched()) +
            " of the heap was never touched, and takes no memory.\n";
  }
  return reading.counted() ? text + heap_details(reading) : text;
}

std::string as_json(const Reading& reading) {
  std::string result;
  Text json(append_to_string, &result);
  json << "{";
  stats::write_json_members(json, reading.heap);
  json << ",\n  \"pid\": " << reading.pid << ",\n  \"process\": " << json_string(reading.name)
       << ",\n  \"thread_running\": " << (reading.heap.thread_running != 0 ? "true" : "false")
       << ",\n  " << parts_json(reading, ",\n  ") << "\n}\n";
  json.flush();
  return result;
}

std::string as_prometheus(const Reading& reading) {
  Metrics metrics(formatted("pid=\"%d\",process=", reading.pid) + prometheus_string(reading.name));
  add_memory(metrics, reading);
  if (!reading.counted()) return metrics.text();

  const stats::Snapshot& heap = reading.heap;
  metrics.family("build_info", "The library's version.").sample(1, "version", heap.version);
  metrics.family("mode_info", "Whether caches are per CPU.").sample(1, "mode", heap.mode());
  add_age(metrics, reading);
  metrics.family("resident_bytes", "Heap not given back to the kernel.").sample(heap.resident);
  metrics.family("peak_bytes", "The highest resident size of the heap.").sample(heap.peak);
  metrics.family("mapped_bytes", "Address space of the heap.").sample(heap.mapped);
  metrics.family("limit_bytes", "The soft limit, or 0.").sample(heap.limit);
  metrics.family("returned_bytes_total", "Heap given back to the kernel.").sample(heap.returned);
  metrics.family("epochs_total", "Epochs that the reclaimer has completed.").sample(heap.epochs);
  metrics.family("refills_total", "Refills of private lists, by where the blocks came from.")
      .sample(heap.batches.head, "source", "head")
      .sample(heap.batches.stolen, "source", "stolen")
      .sample(heap.batches.victim, "source", "victim")
      .sample(heap.batches.spans, "source", "spans");
  const std::span classes(heap.classes, heap.class_count);
  metrics.family("class_live_bytes", "Live blocks of one size class.");
  for (const auto& [size, live, free] : classes) {
    if (live + free != 0) metrics.sample(live, "block_size", std::to_string(size));
  }
  metrics.family("class_free_bytes", "Free blocks of one size class, in caches and in gaps.");
  for (const auto& [size, live, free] : classes) {
    if (live + free != 0) metrics.sample(free, "block_size", std::to_string(size));
  }
  return metrics.text();
}

std::string as_text(const Service& service) {
  std::string text = service.title() + "\n" + verdict_and_parts(service.total) +
                     "        with shared pages counted once\n\n" + line_of(member_heading());
  for (const Member& member : service.members) text += line_of(member_row(member));
  std::string notes;
  for (const std::string& problem : service.problems()) notes += problem + "\n";
  if (!service.ended.empty()) {
    notes += "Not running, or ended meanwhile:";
    for (const pid_t pid : service.ended) notes += formatted(" %d", pid);
    notes += "\n";
  }
  return notes.empty() ? text : text + "\n" + notes;
}

std::string as_json(const Service& service) {
  std::string text = "{\n  \"service\": " + json_string(service.name) +
                     ",\n  \"total\": {\n    \"bytes\": " + std::to_string(service.total.total()) +
                     ",\n    " + parts_json(service.total, ",\n    ") +
                     "\n  },\n  \"processes\": [";
  for (const Member& member : service.members) {
    text += (text.back() == '[' ? "\n    " : ",\n    ") + member_json(member);
  }
  text += "\n  ],\n  \"ended\": [";
  for (const pid_t pid : service.ended) text += formatted(text.back() == '[' ? "%d" : ", %d", pid);
  return text + "]\n}\n";
}

// There are no counters, as a sum of them would fall whenever a worker ends.
std::string as_prometheus(const Service& service) {
  Metrics metrics((service.root ? formatted("pid=\"%d\",", *service.root) : "") +
                  "service=" + prometheus_string(service.name));
  add_memory(metrics, service.total);
  add_age(metrics, service.total);
  metrics.family("processes", "The service's processes, by whether they run on poolalloc.");
  for (const auto state : kStates) metrics.sample(service.count(state), "state", key_of(state));
  metrics.family("largest_process_bytes", "The largest share that one process has.")
      .sample(service.members[0].share.total());
  return metrics.text();
}

}  // namespace poolalloc::cli
