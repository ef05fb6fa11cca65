// Races between three threads on the code of src/pool. Each must lose nothing, duplicate nothing,
// touch no ring after it was freed, and leave no ring behind.
#include "checker.hpp"
#include "pool/sharded_pool.hpp"

namespace poolalloc::model {
namespace {

constexpr uint32_t kNoLimit = 100;

// Values are small numbers. Each stands for a block that its producer writes before the push and
// its consumer after the pop, so a hand-over that orders too little is a data race.
class Blocks {
 public:
  ~Blocks() {
    for (const auto& pooled : pooled_) require(!pooled, "a value was lost");
  }

  template <typename Push>
  void give(uint64_t value, Push&& push) {
    pooled_[value] = true;
    if (!push(value)) pooled_[value] = false;
  }

  bool take(uint64_t value) {
    if (value == 0) return false;
    require(pooled_[value], "a value came out twice");
    pooled_[value] = false;
    return true;
  }

 private:
  Platform::Plain<bool> pooled_[8];
};

// The last value, a slot that its thief has yet to clear, and the wrap of both counters.
class Dequeue : public Scenario {
 public:
  ~Dequeue() override {
    while (ring_.size() != 0) require(blocks_.take(ring_.pop_tail()), "a slot was empty");
  }

  void run(unsigned thread) override {
    if (thread != 0) {
      blocks_.take(ring_.pop_tail());
      return;
    }
    for (const uint64_t value : {1, 2, 3}) push(value);
    blocks_.take(ring_.pop_head());
    push(4);
    blocks_.take(ring_.pop_head());
  }

 private:
  void push(uint64_t value) {
    blocks_.give(value, [&](uint64_t given) { return ring_.push_head(given); });
  }

  Blocks blocks_;
  Platform::Atomic<uint64_t> slots_[2];
  pool::PoolDequeue<uint64_t, Platform> ring_{slots_, 2, UINT32_MAX};
};

class OnChain : public Scenario {
 public:
  ~OnChain() override {
    while (blocks_.take(chain_.pop_tail(grace_))) {
    }
    chain_.destroy();
    grace_.collect();
  }

 protected:
  void push(uint64_t value) {
    blocks_.give(value, [&](uint64_t given) { return chain_.push_head(given, kNoLimit, grace_); });
  }
  void pop() { blocks_.take(chain_.pop_head(grace_)); }
  void steal() { blocks_.take(chain_.pop_tail(grace_)); }

  Blocks blocks_;
  pool::PoolChain<uint64_t, Platform> chain_;
  pool::PoolChain<uint64_t, Platform>::RingGrace grace_;
};

// The owner adds rings and walks back through them while thieves unlink and free them.
class Chain : public OnChain {
 public:
  Chain() { push(1); }

  void run(unsigned thread) override {
    if (thread == 0) {
      for (const uint64_t value : {2, 3, 4}) push(value);
      pop();
      pop();
    } else {
      steal();
      if (thread == 1) steal();
      grace_.collect();
    }
  }
};

// The owner retires the whole chain twice, with a thief and a second collector at work.
class Grace : public OnChain {
 public:
  Grace() { push(1); }

  void run(unsigned thread) override {
    if (thread == 0) {
      for (const uint64_t value : {2, 3}) {
        pop();
        chain_.shrink(grace_);
        grace_.collect();
        push(value);
      }
    } else if (thread == 1) {
      steal();
      steal();
    } else {
      grace_.collect();
      chain_.for_each(grace_, [](uint64_t value) { require(value <= 3, "a value was made up"); });
    }
  }
};

class OnPool : public Scenario {
 public:
  // What is left is found through the nonempty bits alone, so a lost nonempty bit is a lost value.
  ~OnPool() override {
    while (get(0)) {
    }
    pool_.destroy();
  }

 protected:
  void put(uint32_t shard, uint64_t value) {
    blocks_.give(value, [&](uint64_t given) { return pool_.put(shard, 0, given, kNoLimit); });
  }
  bool get(uint32_t shard) {
    static constexpr pool::ShardRange kEverywhere[] = {{0, Platform::kShards}};
    return blocks_.take(pool_.get(shard, 0, kEverywhere));
  }

  Blocks blocks_;
  pool::ShardedPool<uint64_t, 1, Platform> pool_;
};

// Two threads make the same shard and both want to own it. The third makes its neighbour.
class Pin : public OnPool {
 public:
  void run(unsigned thread) override {
    put(thread / 2, thread + 1);
    if (thread == 0) get(0);
  }
};

// A push races with two threads that find the chain empty and clear its nonempty bit.
class Nonempty : public OnPool {
 public:
  Nonempty() {
    put(0, 1);
    get(0);
  }

  void run(unsigned thread) override {
    if (thread == 0) {
      put(0, 2);
    } else {
      get(thread - 1);
    }
  }
};

// An epoch passes while one thread puts and another gets.
class Rotation : public OnPool {
 public:
  Rotation() {
    put(0, 1);
    pool_.rotate(0);
  }

  void run(unsigned thread) override {
    if (thread == 0) {
      put(0, 2);
      put(0, 3);
    } else if (thread == 1) {
      get(1);
    } else {
      pool_.drop_victims(0, [&](uint64_t value) { blocks_.take(value); });
      pool_.rotate(0);
      pool_.collect_rings();
    }
  }
};

template <typename Kind>
Scenario* make() {
  return new (allocate_once(sizeof(Kind))) Kind;
}

}  // namespace

std::span<const NamedScenario> scenarios() {
  static constexpr NamedScenario kAll[] = {
      {"dequeue", make<Dequeue>}, {"chain", make<Chain>},       {"grace", make<Grace>},
      {"pin", make<Pin>},         {"nonempty", make<Nonempty>}, {"rotation", make<Rotation>}};
  return kAll;
}

}  // namespace poolalloc::model
