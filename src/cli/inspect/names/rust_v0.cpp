// By the grammar in "v0 Symbol Format" of the rustc book. Each function reads what it is named for.
#include <cstdint>
#include <utility>

#include "base/parse.hpp"
#include "cli/inspect/names/demangle.hpp"

namespace poolalloc::cli {
namespace {

// Back references let a short name stand for an endless one.
constexpr int kDeepest = 200;
constexpr int kMostSteps = 20'000;
constexpr size_t kLongestText = size_t{64} << 10;

// From a to z.
constexpr const char* kBasicTypes[] = {"i8",   "bool",  "char",  "f64",   "str", "f32", nullptr,
                                       "u8",   "isize", "usize", nullptr, "i32", "u32", "i128",
                                       "u128", "_",     nullptr, nullptr, "i16", "u16", "()",
                                       "...",  nullptr, "i64",   "u64",   "!"};

struct Malformed {};

class Demangler {
 public:
  explicit Demangler(std::string_view symbol) : whole_(symbol), rest_(symbol) {}

  // What follows the path names the crate that made this instance.
  std::string run() {
    path(true);
    return text_;
  }

 private:
  class Level {
   public:
    explicit Level(Demangler& owner) : owner_(owner) {
      if (++owner.depth_ > kDeepest || ++owner.steps_ > kMostSteps ||
          owner.text_.size() > kLongestText) {
        throw Malformed();
      }
    }
    ~Level() { --owner_.depth_; }
    Level(const Level&) = delete;
    Level& operator=(const Level&) = delete;

   private:
    Demangler& owner_;
  };

  char next() {
    if (rest_.empty()) throw Malformed();
    return take(rest_, 1)[0];
  }
  bool eat(char letter) { return take_prefix(rest_, {&letter, 1}); }

  uint64_t base62() {
    constexpr std::string_view kDigits =
        "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    if (eat('_')) return 0;
    uint64_t number = 0;
    while (!eat('_')) {
      const size_t digit = kDigits.find(next());
      if (digit == std::string_view::npos) throw Malformed();
      number = number * kDigits.size() + digit;
    }
    return number + 1;
  }

  // 0 if it is absent.
  uint64_t tagged_number(char tag) { return eat(tag) ? base62() + 1 : 0; }

  // What is not ASCII would be escaped for printing anyway, so it stays in Punycode.
  std::string identifier() {
    const bool punycode = eat('u');
    const size_t digits = rest_.starts_with('0') ? 1 : rest_.find_first_not_of("0123456789");
    const auto length = parse_number(take(rest_, digits));
    eat('_');
    if (!length || *length > rest_.size()) throw Malformed();
    const std::string name(take(rest_, *length));
    return punycode ? "punycode{" + name + "}" : name;
  }

  template <typename Read>
  void back_reference(Read read) {
    const uint64_t offset = base62();
    if (offset >= whole_.size() - rest_.size()) throw Malformed();
    const std::string_view resume = std::exchange(rest_, whole_.substr(offset));
    read();
    rest_ = resume;
  }

  template <typename Read>
  size_t list(const char* separator, Read read) {
    size_t count = 0;
    for (; !eat('E'); ++count) {
      if (count != 0) text_ += separator;
      read();
    }
    return count;
  }

  void nested_path(bool in_expression) {
    const char space = next();
    path(in_expression);
    const uint64_t number = tagged_number('s');
    const std::string name = identifier();
    if (space >= 'a' && space <= 'z') {
      if (!name.empty()) text_ += "::" + name;
      return;
    }
    const std::string kind = space == 'C' ? "closure" : space == 'S' ? "shim" : std::string{space};
    text_ += "::{" + kind + (name.empty() ? "" : ":" + name) + "#" + std::to_string(number) + "}";
  }

  // M is an inherent impl, X a trait's impl, and Y a trait's own definition.
  void qualified_path(char tag) {
    if (tag != 'Y') {  // where the impl stands is not shown
      const size_t length = text_.size();
      tagged_number('s');
      path(false);
      text_.resize(length);
    }
    text_ += '<';
    type();
    if (tag != 'M') {
      text_ += " as ";
      path(false);
    }
    text_ += '>';
  }

  void path(bool in_expression) {
    const Level level(*this);
    switch (const char tag = next()) {
      case 'C':
        tagged_number('s');
        text_ += identifier();
        return;
      case 'N':
        return nested_path(in_expression);
      case 'M':
      case 'X':
      case 'Y':
        return qualified_path(tag);
      case 'I':
        path(in_expression);
        text_ += in_expression ? "::<" : "<";
        list(", ", [&] { generic_argument(); });
        text_ += '>';
        return;
      case 'B':
        return back_reference([&] { path(in_expression); });
      default:
        throw Malformed();
    }
  }

  void generic_argument() {
    if (tagged_number('L') != 0) {
      text_ += "'_";
    } else if (eat('K')) {
      constant();
    } else {
      type();
    }
  }

  // Stable Rust has only integers, bool and char here.
  void constant() {
    const Level level(*this);
    const char tag = next();
    if (tag == 'B') return back_reference([&] { constant(); });
    if (tag == 'p') return text_.push_back('_');
    if (tag < 'a' || tag > 'z') throw Malformed();
    if (eat('n')) text_ += '-';
    const std::string_view digits = take_field(rest_, '_');
    const auto number = parse_number(digits, 16);
    if (tag == 'b') {
      text_ += number == 1 ? "true" : "false";
    } else {
      text_ += number ? std::to_string(*number) : "0x" + std::string(digits);
    }
  }

  void function_type() {
    tagged_number('G');
    if (eat('U')) text_ += "unsafe ";
    if (eat('K')) text_ += "extern \"" + (eat('C') ? "C" : identifier()) + "\" ";
    text_ += "fn(";
    list(", ", [&] { type(); });
    text_ += ')';
    if (eat('u')) return;
    text_ += " -> ";
    type();
  }

  void dynamic_trait() {
    path(false);
    while (eat('p')) {
      const bool has_arguments = text_.ends_with('>');
      if (has_arguments) text_.pop_back();
      text_ += (has_arguments ? ", " : "<") + identifier() + " = ";
      type();
      text_ += '>';
    }
  }

  void type() {
    const Level level(*this);
    const std::string_view start = rest_;
    switch (const char tag = next()) {
      case 'R':
      case 'Q':
        tagged_number('L');
        text_ += tag == 'R' ? "&" : "&mut ";
        return type();
      case 'P':
      case 'O':
        text_ += tag == 'P' ? "*const " : "*mut ";
        return type();
      case 'A':
      case 'S':
        text_ += '[';
        type();
        if (tag == 'A') {
          text_ += "; ";
          constant();
        }
        return text_.push_back(']');
      case 'T':
        text_ += '(';
        if (list(", ", [&] { type(); }) == 1) text_ += ',';
        return text_.push_back(')');
      case 'F':
        return function_type();
      case 'D':
        text_ += "dyn ";
        tagged_number('G');
        list(" + ", [&] { dynamic_trait(); });
        tagged_number('L');
        return;
      case 'B':
        return back_reference([&] { type(); });
      default:
        if (tag >= 'a' && tag <= 'z' && kBasicTypes[tag - 'a'] != nullptr) {
          text_ += kBasicTypes[tag - 'a'];
          return;
        }
        rest_ = start;
        return path(false);
    }
  }

  std::string_view whole_;
  std::string_view rest_;
  std::string text_;
  int depth_ = 0;
  int steps_ = 0;
};

}  // namespace

std::optional<std::string> demangled_rust_v0(std::string_view symbol) {
  if (!take_prefix(symbol, "_R")) return {};
  try {
    return Demangler(symbol).run();
  } catch (const Malformed&) {
    return {};
  }
}

}  // namespace poolalloc::cli
