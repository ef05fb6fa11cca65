// C++ objects and containers. With trees and maps, where blocks lie matters as much as how fast
// they come.
#include <array>
#include <map>
#include <memory>
#include <string>
#include <unordered_map>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

template <size_t kSize, size_t kAlignment>
struct alignas(kAlignment) Object {
  std::array<char, kSize> bytes;
};

template <typename T>
void replace_object(void*& slot) {
  delete static_cast<T*>(slot);
  slot = touch(new T, sizeof(T));
}

template <typename... Types>
void replace_objects(size_t rounds) {
  constexpr size_t kLiveOfEach = 1024;
  const std::span<void*> slots = mapped_array<void*>(kLiveOfEach * sizeof...(Types));
  Random random(1);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    size_t type = 0;
    (replace_object<Types>(slots[type++ * kLiveOfEach + random.below(kLiveOfEach)]), ...);
  }
  report_time(now() - start, rounds * sizeof...(Types));
}

// Leaves the heap as a long-running program would: blocks of many sizes freed in random order,
// between survivors.
void churn_heap() {
  const std::span<void*> blocks = mapped_array<void*>(200'000);
  Random random(2);
  for (size_t index = 0; index < blocks.size(); ++index) {
    blocks[index] = allocate_touched(random.between(16, 128));
    std::swap(blocks[index], blocks[random.below(index + 1)]);
  }
  for (void* block : blocks.subspan(blocks.size() / 8)) {
    std::free(block);
  }
}

struct Node {
  std::unique_ptr<Node> left;
  std::unique_ptr<Node> right;
  std::array<uint64_t, 2> payload{1, 0};
};

std::unique_ptr<Node> build_tree(size_t depth) {  // NOLINT(misc-no-recursion)
  auto node = std::make_unique<Node>();
  if (depth > 1) {
    node->left = build_tree(depth - 1);
    node->right = build_tree(depth - 1);
  }
  return node;
}

size_t count_nodes(const Node* node) {  // NOLINT(misc-no-recursion)
  return node == nullptr
             ? 0
             : node->payload[0] + count_nodes(node->left.get()) + count_nodes(node->right.get());
}

// Returns the number of insertions.
template <typename Map>
size_t exercise_map(Random& random) {
  constexpr size_t kKeys = 20'000;
  Map map;
  for (size_t step = 0; step < kKeys; ++step) {
    map.insert_or_assign(random.below(2 * kKeys), std::string(random.between(16, 100), 1));
    if (step % 2 == 0) {
      map.erase(random.below(2 * kKeys));
    }
  }
  for (size_t walk = 0; walk < 4; ++walk) {
    for (const auto& [key, text] : map) {
      if (text.back() != 1) {
        fail("a string was overwritten");
      }
    }
    escape(&map);
  }
  return kKeys;
}

}  // namespace

void sized_new() {
  replace_objects<Object<24, 8>, Object<56, 8>, Object<104, 8>, Object<328, 8>>(scaled(14'000'000));
}

void aligned_new() {
  replace_objects<Object<96, 32>, Object<64, 64>, Object<256, 128>, Object<4096, 4096>>(
      scaled(10'000'000));
}

void trees() {
  constexpr size_t kDepth = 17;
  constexpr size_t kNodes = (size_t{1} << kDepth) - 1;
  churn_heap();
  const size_t rounds = scaled(160);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    const std::unique_ptr<Node> tree = build_tree(kDepth);
    for (size_t walk = 0; walk < 4; ++walk) {
      escape(tree.get());
      if (count_nodes(tree.get()) != kNodes) {
        fail("a node was overwritten");
      }
    }
  }
  report_time(now() - start, rounds * kNodes);
}

// An operation is one insertion, with its share of the erasing and walking.
void maps() {
  churn_heap();
  Random random(1);
  size_t operations = 0;
  const double start = now();
  for (size_t rounds = scaled(34); rounds > 0; --rounds) {
    operations += exercise_map<std::map<size_t, std::string>>(random);
    operations += exercise_map<std::unordered_map<size_t, std::string>>(random);
  }
  report_time(now() - start, operations);
}

}  // namespace poolalloc::bench
