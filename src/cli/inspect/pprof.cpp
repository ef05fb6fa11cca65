// Writes profile.proto. It needs only two of protobuf's wire types, which is not worth a library.
#define ZLIB_CONST
#include <zlib.h>

#include <ctime>
#include <map>
#include <new>
#include <set>
#include <tuple>

#include "cli/inspect/heap_profile.hpp"
#include "cli/support/wording.hpp"
#include "profile/sampler.hpp"

namespace poolalloc::cli {
namespace {

class Message {
 public:
  Message& add(int field, uint64_t number) { return varint(field << 3).varint(number); }
  Message& add(int field, const Message& inner) { return add(field, inner.bytes_); }
  Message& add(int field, const std::string& text) {
    varint(field << 3 | 2).varint(text.size()).bytes_ += text;
    return *this;
  }
  // Alone, it makes an element of a packed field.
  Message& varint(uint64_t number) {
    for (; number >= 0x80; number >>= 7) bytes_ += static_cast<char>(number | 0x80);
    bytes_ += static_cast<char>(number);
    return *this;
  }

  const std::string& bytes() const { return bytes_; }

 private:
  std::string bytes_;
};

// The fields of the message Profile. Those of the small messages are numbered from 1 in the order
// in which they are added below, unless a comment names them.
enum ProfileField {
  kSampleType = 1,
  kSample = 2,
  kMapping = 3,
  kLocation = 4,
  kFunction = 5,
  kStringTable = 6,
  kTimeNanos = 9,
  kDurationNanos = 10,
  kPeriodType = 11,
  kPeriod = 12,
  kComment = 13,
  kDefaultSampleType = 14,
};

// Each table gets an entry when it is first referred to.
class Encoder {
 public:
  std::string encode(const HeapProfile& profile) {
    string("");
    profile_.add(kSampleType, value_type("alloc_objects", "count"));
    profile_.add(kSampleType, value_type("alloc_space", "bytes"));
    profile_.add(kSampleType, value_type("inuse_objects", "count"));
    profile_.add(kSampleType, value_type("inuse_space", "bytes"));
    profile_.add(kDefaultSampleType, string("inuse_space"));
    profile_.add(kPeriodType, value_type("space", "bytes"));
    profile_.add(kPeriod, profile::Sampler::kWindow);
    const auto nanoseconds = static_cast<uint64_t>(profile.seconds * 1e9);
    profile_.add(kTimeNanos, time(nullptr) * uint64_t{1'000'000'000} - nanoseconds);
    profile_.add(kDurationNanos, nanoseconds);
    for (const std::string& caveat : profile.caveats) profile_.add(kComment, string(caveat));
    add_mappings(profile);
    for (const Stack& stack : profile.stacks) add_sample(stack);
    return profile_.bytes();
  }

 private:
  uint64_t string(const std::string& text) {
    const auto [entry, is_new] = strings_.try_emplace(text, strings_.size());
    if (is_new) profile_.add(kStringTable, text);
    return entry->second;
  }

  Message value_type(const char* type, const char* unit) {
    return Message().add(1, string(type)).add(2, string(unit));
  }

  // pprof takes the first for the program, even if no stack passes through that.
  void add_mappings(const HeapProfile& profile) {
    for (const Stack& stack : profile.stacks) {
      for (const Location* location : stack.locations) {
        const Frame& outermost = location->frames.back();
        if (!outermost.symbol.empty() || !outermost.file.empty()) named_.insert(location->module);
      }
    }
    add_mapping(profile.program);
    for (const Stack& stack : profile.stacks) {
      for (const Location* location : stack.locations) add_mapping(location->module);
    }
  }

  void add_mapping(const Module* module) {
    const uint64_t id = mappings_.size() + 1;
    if (module == nullptr || !mappings_.try_emplace(module, id).second) return;
    Message mapping;
    mapping.add(1, id).add(2, module->first.start).add(3, module->end).add(4, module->first.offset);
    mapping.add(5, string(printable(module->first.path))).add(6, string(module->build_id));
    // has_functions, has_filenames, has_line_numbers, has_inline_frames: without these, pprof looks
    // for names itself.
    for (const int field : {7, 8, 9, 10}) mapping.add(field, named_.contains(module) ? 1 : 0);
    profile_.add(kMapping, mapping);
  }

  uint64_t function(const Frame& frame) {
    const auto key = std::tuple(string(frame.function), string(frame.symbol), string(frame.file));
    const auto [entry, is_new] = functions_.try_emplace(key, functions_.size() + 1);
    if (is_new) {
      const auto [name, symbol, file] = key;
      profile_.add(kFunction,
                   Message().add(1, entry->second).add(2, name).add(3, symbol).add(4, file));
    }
    return entry->second;
  }

  uint64_t location(const Location& place) {
    const auto [entry, is_new] = locations_.try_emplace(&place, locations_.size() + 1);
    if (!is_new) return entry->second;
    Message message;
    message.add(1, entry->second);
    message.add(2, place.module != nullptr ? mappings_[place.module] : 0).add(3, place.address);
    for (const Frame& frame : place.frames) {
      message.add(4, Message().add(1, function(frame)).add(2, frame.line));
    }
    profile_.add(kLocation, message);
    return entry->second;
  }

  void add_sample(const Stack& stack) {
    Message places;
    for (const Location* place : stack.locations) places.varint(location(*place));
    Message values;
    values.varint(stack.allocated_blocks).varint(stack.allocated_bytes);
    values.varint(stack.live_blocks).varint(stack.live_bytes);
    profile_.add(kSample, Message().add(1, places).add(2, values));
  }

  Message profile_;
  std::map<std::string, uint64_t> strings_;
  std::map<std::tuple<uint64_t, uint64_t, uint64_t>, uint64_t> functions_;
  std::map<const Location*, uint64_t> locations_;
  std::map<const Module*, uint64_t> mappings_;
  std::set<const Module*> named_;
};

std::string gzip(const std::string& data) {
  constexpr int kWithGzipHeader = 16;
  z_stream stream{};
  if (deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, MAX_WBITS + kWithGzipHeader,
                   MAX_MEM_LEVEL, Z_DEFAULT_STRATEGY) != Z_OK) {
    throw std::bad_alloc();
  }
  std::string packed(deflateBound(&stream, data.size()), '\0');
  stream.next_in = reinterpret_cast<const Bytef*>(data.data());
  stream.avail_in = data.size();
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = packed.size();
  deflate(&stream, Z_FINISH);  // cannot fail with that much room
  packed.resize(stream.total_out);
  deflateEnd(&stream);
  return packed;
}

}  // namespace

std::string as_pprof(const HeapProfile& profile) { return gzip(Encoder().encode(profile)); }

}  // namespace poolalloc::cli
