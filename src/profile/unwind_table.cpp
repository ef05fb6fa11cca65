#include "profile/unwind_table.hpp"

#include <algorithm>
#include <cstring>
#include <iterator>

#include "base/bits.hpp"

namespace poolalloc::profile {
namespace {

using Base = Rule::Base;

// DWARF's register numbers.
#if defined(__x86_64__)
constexpr uint64_t kFramePointer = 6, kStackPointer = 7, kReturnAddress = 16;
#else
constexpr uint64_t kFramePointer = 29, kStackPointer = 31, kReturnAddress = 30;
#endif

struct Reader {
  template <typename T>
  T fixed() {
    T value;
    std::memcpy(&value, pointer_to(at), sizeof value);
    at += sizeof value;
    return value;
  }

  uint8_t byte() { return fixed<uint8_t>(); }

  int64_t leb(bool is_signed = false) {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64;) {
      const uint8_t piece = byte();
      value |= uint64_t{piece & 0x7fU} << shift;
      shift += 7;
      if (piece >= 0x80) continue;
      if (is_signed && piece >= 0x40 && shift < 64) value |= ~uint64_t{0} << shift;
      break;
    }
    return static_cast<int64_t>(value);
  }

  // A DW_EH_PE_* value: the low four bits give its form, and 0x10 makes it relative to itself.
  uintptr_t encoded(uint8_t encoding) {
    const uintptr_t base = (encoding & 0x70) == 0x10 ? at : 0;
    const bool is_signed = (encoding & 8) != 0;
    const int form = encoding & 7;
    if (form == 1) return base + leb(is_signed);
    if (form == 2) return base + (is_signed ? int64_t{fixed<int16_t>()} : fixed<uint16_t>());
    if (form == 3) return base + (is_signed ? int64_t{fixed<int32_t>()} : fixed<uint32_t>());
    return base + fixed<uint64_t>();
  }

  // The `length` bytes that follow, which this reader then skips.
  Reader section(uint64_t length) {
    at += length;
    return {at - length, at};
  }

  uintptr_t at;
  uintptr_t end = 0;
};

// A common information entry (CIE): what the tables of many functions share.
struct Common {
  int64_t code_factor = 0;
  int64_t data_factor = 0;
  uint8_t address_encoding = 0;
  bool is_signal_frame = false;
  Reader instructions{};
};

bool read_common(Reader entry, Common& common) {
  Reader in = entry.section(entry.fixed<uint32_t>());
  if (in.fixed<uint32_t>() != 0 || in.byte() > 3) return false;  // the id, then the version
  const char* letters = pointer_to<const char>(in.at);
  if (*letters != 'z') return false;
  in.at += std::strlen(letters) + 1;
  common.code_factor = in.leb();
  common.data_factor = in.leb(true);
  if (in.leb() != kReturnAddress) return false;
  Reader data = in.section(in.leb());
  for (; *letters != '\0'; ++letters) {
    if (*letters == 'R') common.address_encoding = data.byte();
    if (*letters == 'P') data.encoded(data.byte());
    if (*letters == 'L') data.byte();
    if (*letters == 'S') common.is_signal_frame = true;
  }
  common.instructions = in;
  return true;
}

Base base_of(uint64_t number) {
  if (number == kStackPointer) return Base::kStack;
  return number == kFramePointer ? Base::kFrame : Base::kUnknown;
}

// Understands "register + offset", optionally dereferenced: what signal frames and functions that
// realign the stack use.
Rule read_expression(Reader& outer) {
  constexpr uint8_t kFirstBaseRegister = 0x70, kDereference = 0x06;
  Reader in = outer.section(outer.leb());
  Rule rule{base_of(in.byte() - kFirstBaseRegister)};
  if (rule.base == Base::kUnknown) return rule;
  rule.offset = in.leb(true);
  rule.load = in.at < in.end;
  if (rule.load && (in.byte() != kDereference || in.at != in.end)) rule.base = Base::kUnknown;
  return rule;
}

// DW_CFA_*. The last three keep an operand in their low six bits.
enum Instruction : uint8_t {
  kNop = 0x00,
  kAdvance1 = 0x02,
  kAdvance2 = 0x03,
  kAdvance4 = 0x04,
  kOffsetExtended = 0x05,
  kRestoreExtended = 0x06,
  kUndefined = 0x07,
  kSameValue = 0x08,
  kInRegister = 0x09,
  kRememberState = 0x0a,
  kRestoreState = 0x0b,
  kDefineCfa = 0x0c,
  kDefineCfaRegister = 0x0d,
  kDefineCfaOffset = 0x0e,
  kDefineCfaExpression = 0x0f,
  kExpression = 0x10,
  kOffsetExtendedSigned = 0x11,
  kDefineCfaSigned = 0x12,
  kDefineCfaOffsetSigned = 0x13,
  kToggleSigning = 0x2d,
  kArgumentsSize = 0x2e,
  kAdvance = 0x40,
  kOffset = 0x80,
  kRestore = 0xc0,
};

// Replays a function's instructions, each of which changes the rules from some address on.
class Replay {
 public:
  Replay(const Common& common, uintptr_t function) : common_(common), location_(function) {}

  bool run(Reader instructions, uintptr_t pc, FrameRules& rules) {
    if (!run_until(common_.instructions, pc)) return false;
    initial_ = rules_;
    if (!run_until(instructions, pc)) return false;
    rules = rules_;
    rules.is_signal_frame = common_.is_signal_frame;
    return true;
  }

 private:
  bool run_until(Reader in, uintptr_t pc) {
    while (in.at < in.end && location_ <= pc) {
      const uint8_t code = in.byte();
      if (!execute(code >= kAdvance ? code & 0xc0 : code, code & 0x3f, in)) return false;
    }
    return true;
  }

  bool execute(uint8_t code, uint64_t operand, Reader& in) {
    switch (code) {
      case kNop:
      case kToggleSigning:  // return addresses are stripped whether signed or not
        return true;
      case kArgumentsSize:
        in.leb();
        return true;
      case kAdvance:
        return advance(operand);
      case kAdvance1:
        return advance(in.byte());
      case kAdvance2:
        return advance(in.fixed<uint16_t>());
      case kAdvance4:
        return advance(in.fixed<uint32_t>());
      case kRememberState:
        if (depth_ == std::size(remembered_)) return false;
        remembered_[depth_++] = rules_;
        return true;
      case kRestoreState:
        if (depth_ == 0) return false;
        rules_ = remembered_[--depth_];
        return true;
      case kDefineCfa:
      case kDefineCfaSigned:
        rules_.cfa = {base_of(in.leb())};
        [[fallthrough]];
      case kDefineCfaOffset:
      case kDefineCfaOffsetSigned:
        rules_.cfa.offset =
            code >= kDefineCfaSigned ? in.leb(true) * common_.data_factor : in.leb();
        return true;
      case kDefineCfaRegister:
        rules_.cfa = {base_of(in.leb()), false, rules_.cfa.offset};
        return true;
      case kDefineCfaExpression:
        rules_.cfa = read_expression(in);
        return true;
      default:
        return describe_register(code, code >= kOffset ? operand : in.leb(), in);
    }
  }

  bool describe_register(uint8_t code, uint64_t number, Reader& in) {
    const auto member =
        number == kFramePointer ? &FrameRules::frame_pointer : &FrameRules::return_address;
    Rule rule;
    switch (code) {
      case kOffset:
      case kOffsetExtended:
      case kOffsetExtendedSigned:
        rule = {Base::kCfa, true, in.leb(code == kOffsetExtendedSigned) * common_.data_factor};
        break;
      case kRestore:
      case kRestoreExtended:
        rule = initial_.*member;
        break;
      case kSameValue:
        break;
      case kUndefined:
        rule.base = Base::kUnknown;
        break;
      case kInRegister:
        rule.base = base_of(in.leb());
        break;
      case kExpression:  // gives the address of the value
        rule = read_expression(in);
        rule = {rule.load ? Base::kUnknown : rule.base, true, rule.offset};
        break;
      default:
        return false;
    }
    if (number == kFramePointer || number == kReturnAddress) rules_.*member = rule;
    return true;
  }

  bool advance(uint64_t steps) {
    location_ += steps * common_.code_factor;
    return true;
  }

  const Common& common_;
  uintptr_t location_;
  FrameRules rules_;
  FrameRules initial_;
  FrameRules remembered_[2];
  size_t depth_ = 0;
};

// The address of the frame description entry (FDE) of the last function at or before `pc`, or 0.
uintptr_t find_description(uintptr_t table, uintptr_t pc) {
  struct Row {  // offsets from `table`
    int32_t function;
    int32_t description;
  };
  constexpr uint8_t kRowEncoding = 0x3b;  // the only one that linkers write
  const auto* header = pointer_to<const uint8_t>(table);
  if (header[0] != 1 || header[3] != kRowEncoding) return 0;
  Reader in{table + 4};
  in.encoded(header[1]);
  const size_t count = in.encoded(header[2]);
  const auto* rows = pointer_to<const Row>(in.at);
  const Row* after =
      std::partition_point(rows, rows + count, [&](Row row) { return table + row.function <= pc; });
  return after == rows ? 0 : table + after[-1].description;
}

}  // namespace

bool find_frame_rules(uintptr_t table, uintptr_t pc, FrameRules& rules) {
  Reader entry{find_description(table, pc)};
  if (entry.at == 0) return false;
  Reader in = entry.section(entry.fixed<uint32_t>());
  const uintptr_t link = in.at;
  Common common;
  if (!read_common({link - in.fixed<uint32_t>()}, common)) return false;
  const uintptr_t function = in.encoded(common.address_encoding);
  if (pc - function >= in.encoded(common.address_encoding & 0x0f)) return false;
  in.section(in.leb());  // data for exceptions
  return Replay(common, function).run(in, pc, rules);
}

}  // namespace poolalloc::profile
