// What is left of a step. Every loop of the reclaimer spends from one, and stops when it is spent.
#pragma once

#include "cache/policy.hpp"

namespace poolalloc::reclaim {

class Work {
 public:
  // For a trim, and for memory that has run out.
  static constexpr size_t kUnbounded = SIZE_MAX / 2;

  constexpr explicit Work(size_t budget = policy::kStepWork) : budget_(budget) {}

  void spend(size_t work) { spent_ += work; }
  size_t left() const { return minus_or_zero(budget_, spent_); }
  bool is_spent() const { return left() == 0; }

  // For what takes a whole step. If too little is left for it, this step ends and it returns false.
  bool spend_a_step() {
    const bool enough = left() >= policy::kStepWork / 2;
    spend(policy::kStepWork);
    return enough;
  }

 private:
  size_t budget_;
  size_t spent_ = 0;
};

}  // namespace poolalloc::reclaim
