// The anchor's factors, as one tile sees them.
//
// An outage, or a unit that lets its voltage go, changes only the factors on the path from its
// buses to the root of the elimination tree. Those few are made again, lane by lane, from their
// differences. A lane that has no part in a path gets exactly the anchor's numbers there, in the
// same order, so its bits do not depend on its neighbours.
#pragma once

#include "anchor.h"

namespace {

TDOPF_INLINE Block<F> operator+(const Block<F>& a, const Block<F>& b) { return {a.left + b.left, a.right + b.right}; }
TDOPF_INLINE Block<F> times(const Block<F>& a, const Block<F>& b) { return {times(a, b.left), times(a, b.right)}; }
TDOPF_INLINE Block<F> choose(SingleMask where, const Block<F>& yes, const Block<F>& no) {
  return {choose(where, yes.left, no.left), choose(where, yes.right, no.right)};
}

class Factors {
 public:
  Factors(const Plan& plan, Arena& arena)
      : plan_(plan),
        touched_(arena.array<uint8_t>(plan.buses)),
        path_(arena.array<int32_t>(plan.buses + int64_t(2))),
        first_update_(arena.array<int64_t>(plan.buses)),
        own_(arena.array<Block<F>>(plan.buses + 2 * int64_t(plan.entries))) {}

  // Goes back to the anchor's own.
  void use(const Anchor& anchor) {
    anchor_ = &anchor, length_ = 0, path_[0] = -1, path_[1] = plan_.buses;
  }

  // `changes.each_bus(note)` names the buses and the lanes that differ from the anchor,
  // `each_block(add)` gives the differences, and `unknown(bus)` says what is free.
  template <class Changes>
  TDOPF_PASS void correct(const Changes& changes) {
    use(*anchor_);
    memset(touched_, 0, plan_.buses);
    int first = plan_.buses;
    changes.each_bus([&](int bus, unsigned lanes) { touched_[bus] |= lanes, first = lanes && bus < first ? bus : first; });
    if (first == plan_.buses) return;
    trace_paths(first);
    changes.each_block([&](int slot, const Block<Pair>& difference) {
      own_[slot] = own_[slot] + Block<F>{as_pair(difference.left), as_pair(difference.right)};
    });
    for (int place = 1; place <= length_; ++place) eliminate(path_[place], changes.unknown(path_[place]));
  }

  // Overwrites the right-hand side with the solution.
  void solve(F* x) const { forward(x), backward(x); }

 private:
  void trace_paths(int first) {
    if (!counted_) {
      for (int64_t bus = 0, updates = 0; bus < plan_.buses; ++bus) {
        const int64_t count = plan_.entry_start[bus + 1] - plan_.entry_start[bus];
        first_update_[bus] = updates, updates += count * count;
      }
      counted_ = true;
    }
    Block<F>*const upper = own_ + plan_.buses, *const lower = upper + plan_.entries;
    for (int bus = first; bus < plan_.buses; ++bus) {
      if (!touched_[bus]) continue;
      const int begin = plan_.entry_start[bus], end = plan_.entry_start[bus + 1];
      if (begin < end) touched_[plan_.entry_bus[begin]] |= touched_[bus];
      path_[++length_] = bus, own_[bus] = Block<F>{};
      for (int entry = begin; entry < end; ++entry) upper[entry] = lower[entry] = Block<F>{};
    }
    path_[length_ + 1] = plan_.buses;
  }

  // On entry the bus's slots hold their differences from the anchor's.
  TDOPF_INLINE void eliminate(int bus, SingleMask unknown) {
    const SingleMask lanes = (SingleMask)lanes_of(touched_[bus]);
    const Square<float>*const reduced = anchor_->reduced, *const factors = anchor_->factors;
    const int64_t begin = plan_.buses + plan_.entry_start[bus], end = plan_.buses + plan_.entry_start[bus + 1];
    const Block<F> pivot = inverse(spread_block(reduced[bus]) + own_[bus], unknown);
    own_[bus] = choose(lanes, pivot, spread_block(factors[bus]));
    Block<F>* __restrict const own = own_;
    const int32_t* target = plan_.update_target + first_update_[bus];
    for (int64_t row = begin + plan_.entries; row < end + plan_.entries; ++row) {
      const Block<F> usual = spread_block(factors[row]);
      const Block<F> lower = own[row] = choose(lanes, times(spread_block(reduced[row]) + own[row], pivot), usual);
      const Block<F> change = {lower.left - usual.left, lower.right - usual.right};
      for (int64_t column = begin; column < end; ++column) {
        const auto updated = [&](F total, F difference, const float* shared) TDOPF_LAMBDA {
          total = fused(-change.right, shared[1] - F{}, fused(-change.left, shared[0] - F{}, total));
          return less_times(total, lower, difference);
        };
        Block<F>& block = own[*target++];
        block.left = updated(block.left, own[column].left, reduced[column].left);
        block.right = updated(block.right, own[column].right, reduced[column].right);
      }
    }
    for (int64_t column = begin; column < end; ++column)
      own[column] = choose(lanes, times(pivot, spread_block(reduced[column]) + own[column]), spread_block(factors[column]));
  }

  TDOPF_PASS void forward(F* __restrict x) const {
    const int32_t *const start = plan_.entry_start, *const other = plan_.entry_bus;
    const int64_t lower = plan_.buses + int64_t(plan_.entries);
    const auto eliminate = [&](int64_t bus, auto block) TDOPF_LAMBDA {
      const F first = firsts(x[bus]), second = seconds(x[bus]);
      for (int64_t entry = start[bus], end = start[bus + 1]; entry < end; ++entry) {
        const Block<F>& m = block(entry);
        F& y = x[other[entry]];
        y = y - fused(m.left, first, m.right * second);
      }
    };
    for (int place = 0; place <= length_; ++place) {
      const Square<float>* const shared = anchor_->factors + lower;
      const Block<F>* const own = own_ + lower;
      if (place) eliminate(path_[place], [own](int64_t entry) TDOPF_LAMBDA -> const Block<F>& { return own[entry]; });
      for (int64_t bus = path_[place] + 1, end = path_[place + 1]; bus < end; ++bus)
        eliminate(bus, [shared](int64_t entry) TDOPF_LAMBDA { return spread_block(shared[entry]); });
    }
  }

  TDOPF_PASS void backward(F* __restrict x) const {
    const int32_t *const start = plan_.entry_start, *const other = plan_.entry_bus;
    const int64_t upper = plan_.buses;
    const auto solve = [&](int64_t bus, auto block) TDOPF_LAMBDA {
      const Block<F>& pivot = block(bus);
      F first = pivot.left * firsts(x[bus]), second = pivot.right * seconds(x[bus]);
      for (int64_t entry = start[bus + 1] - 1, begin = start[bus]; entry >= begin; --entry) {
        const Block<F>& m = block(upper + entry);
        const F* const later = x + other[entry];
        first = fused(-m.left, firsts(*later), first), second = fused(-m.right, seconds(*later), second);
      }
      x[bus] = first + second;
    };
    for (int place = length_; place >= 0; --place) {
      const Square<float>* const shared = anchor_->factors;
      const Block<F>* const own = own_;
      for (int64_t bus = path_[place + 1] - 1, last = path_[place]; bus > last; --bus)
        solve(bus, [shared](int64_t slot) TDOPF_LAMBDA { return spread_block(shared[slot]); });
      if (place) solve(path_[place], [own](int64_t slot) TDOPF_LAMBDA -> const Block<F>& { return own[slot]; });
    }
  }

  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  uint8_t* const touched_;  // by bus, a bit for each lane that has it on a path
  int32_t* const path_;     // those buses in order, between -1 and their number
  int length_ = 0;
  int64_t* const first_update_;
  bool counted_ = false;
  Block<F>* const own_;  // by slot, and used only on the paths
};

}  // namespace
