// The factors of the anchor's Jacobian (anchor.h), corrected for the scenarios of one tile.
//
// Eliminating a bus changes only later buses, and the first of those is its parent in the
// elimination tree. So an outage, or a unit that stops holding its voltage, changes only the
// factors on the path from its buses to the root of that tree. Those few are made again, lane by
// lane, from their differences from the anchor's. A lone branch is left to compensation.h.
//
// A lane that has no part in a path gets exactly the anchor's numbers there, in the same order, so
// its bits do not depend on the other lanes.
#pragma once

#include "anchor.h"

namespace {

TDOPF_INLINE Block<F> operator+(const Block<F>& a, const Block<F>& b) {
  return {a.left + b.left, a.right + b.right};
}
TDOPF_INLINE Block<F> times(const Block<F>& a, const Block<F>& b) {
  return {times(a, b.left), times(a, b.right)};
}
TDOPF_INLINE Block<F> choose(SingleMask where, const Block<F>& yes, const Block<F>& no) {
  return {choose(where, yes.left, no.left), choose(where, yes.right, no.right)};
}

TDOPF_INLINE F spread_float(float x) { return x - F{}; }

class Factors {
 public:
  Factors(const Plan& plan, Arena& arena)
      : plan_(plan),
        touched_(arena.array<uint8_t>(plan.buses)),
        path_(arena.array<int32_t>(plan.buses + int64_t(2))),
        first_update_(arena.array<int64_t>(plan.buses)),
        own_(arena.array<Block<F>>(plan.buses + 2 * int64_t(plan.entries))) {}

  // Drops all corrections, and uses this anchor's factors as they are.
  void use(const Anchor& anchor) {
    anchor_ = &anchor;
    length_ = 0;
    path_[0] = -1;
    path_[1] = plan_.buses;
  }

  // Corrects the anchor's factors for a tile, in place of any earlier corrections. `changes` has:
  // - each_bus(note), which names the buses that differ from the anchor, and in which lanes;
  // - each_block(add), which gives the differences in the Jacobian's blocks;
  // - unknown(bus), which says whether its angle and its voltage are unknowns.
  template <class Changes>
  TDOPF_PASS void correct(const Changes& changes) {
    use(*anchor_);
    memset(touched_, 0, plan_.buses);
    int first = plan_.buses;
    changes.each_bus([&](int bus, unsigned lanes) {
      touched_[bus] |= lanes;
      if (lanes && bus < first) first = bus;
    });
    if (first == plan_.buses) return;
    trace_paths(first);
    changes.each_block([&](int slot, const Block<Pair>& difference) {
      own_[slot] = own_[slot] + Block<F>{as_pair(difference.left), as_pair(difference.right)};
    });
    for (int position = 1; position <= length_; ++position)
      eliminate(path_[position], changes.unknown(path_[position]));
  }

  // Calls `use` with a function that gives the factors of a bus's elimination, by slot.
  template <class Use>
  TDOPF_INLINE void with_blocks(int bus, Use use) const {
    if (length_ && touched_[bus])
      use([this](int64_t slot) TDOPF_LAMBDA { return own_[slot]; });
    else
      use([this](int64_t slot) TDOPF_LAMBDA { return spread_block(anchor_->factors[slot]); });
  }

  // Forward substitution. The buses of the path use the tile's own factors, and the stretches of
  // buses between them use the anchor's.
  TDOPF_PASS void forward(F* __restrict x) const {
    const int32_t* const start = plan_.entry_start;
    const int32_t* const other = plan_.entry_bus;
    const int64_t lower = plan_.buses + int64_t(plan_.entries);
    const auto eliminate = [&](int64_t bus, auto block) TDOPF_LAMBDA {
      const F first = firsts(x[bus]);
      const F second = seconds(x[bus]);
      for (int64_t entry = start[bus], end = start[bus + 1]; entry < end; ++entry) {
        const Block<F>& m = block(entry);
        F& y = x[other[entry]];
        y = y - fused(m.left, first, m.right * second);
      }
    };
    for (int position = 0; position <= length_; ++position) {
      const ScalarBlock<float>* const shared = anchor_->factors + lower;
      const Block<F>* const own = own_ + lower;
      const auto own_block = [own](int64_t entry)
                                 TDOPF_LAMBDA -> const Block<F>& { return own[entry]; };
      const auto anchor_block = [shared](int64_t entry)
                                    TDOPF_LAMBDA { return spread_block(shared[entry]); };
      if (position > 0) eliminate(path_[position], own_block);
      for (int64_t bus = path_[position] + 1, end = path_[position + 1]; bus < end; ++bus)
        eliminate(bus, anchor_block);
    }
  }

  // Back substitution, over the same stretches in reverse.
  TDOPF_PASS void backward(F* __restrict x) const {
    const int32_t* const start = plan_.entry_start;
    const int32_t* const other = plan_.entry_bus;
    const int64_t upper = plan_.buses;
    const auto solve = [&](int64_t bus, auto block) TDOPF_LAMBDA {
      const Block<F>& pivot = block(bus);
      F first = pivot.left * firsts(x[bus]);
      F second = pivot.right * seconds(x[bus]);
      for (int64_t entry = start[bus + 1] - 1, begin = start[bus]; entry >= begin; --entry) {
        const Block<F>& m = block(upper + entry);
        const F* const later = x + other[entry];
        first = fused(-m.left, firsts(*later), first);
        second = fused(-m.right, seconds(*later), second);
      }
      x[bus] = first + second;
    };
    for (int position = length_; position >= 0; --position) {
      const ScalarBlock<float>* const shared = anchor_->factors;
      const Block<F>* const own = own_;
      const auto own_block = [own](int64_t slot)
                                 TDOPF_LAMBDA -> const Block<F>& { return own[slot]; };
      const auto anchor_block = [shared](int64_t slot)
                                    TDOPF_LAMBDA { return spread_block(shared[slot]); };
      for (int64_t bus = path_[position + 1] - 1, last = path_[position]; bus > last; --bus)
        solve(bus, anchor_block);
      if (position > 0) solve(path_[position], own_block);
    }
  }

 private:
  // Extends `touched_` up the elimination tree from the bus `first`, lists the buses that it
  // reaches in `path_`, and clears their blocks.
  void trace_paths(int first) {
    if (!counted_) {
      int64_t updates = 0;
      for (int64_t bus = 0; bus < plan_.buses; ++bus) {
        const int64_t count = plan_.entry_start[bus + 1] - plan_.entry_start[bus];
        first_update_[bus] = updates;
        updates += count * count;
      }
      counted_ = true;
    }
    Block<F>* const upper = own_ + plan_.buses;
    Block<F>* const lower = upper + plan_.entries;
    for (int bus = first; bus < plan_.buses; ++bus) {
      if (!touched_[bus]) continue;
      const int begin = plan_.entry_start[bus];
      const int end = plan_.entry_start[bus + 1];
      if (begin < end) touched_[plan_.entry_bus[begin]] |= touched_[bus];
      path_[++length_] = bus;
      own_[bus] = Block<F>{};
      for (int entry = begin; entry < end; ++entry) {
        lower[entry] = Block<F>{};
        upper[entry] = Block<F>{};
      }
    }
    path_[length_ + 1] = plan_.buses;
  }

  // Eliminates one bus of the path. On entry its slots hold their differences from the anchor's
  // blocks, and on return they hold its factors. Later buses' slots gain the differences it causes.
  TDOPF_INLINE void eliminate(int bus, SingleMask unknown) {
    const SingleMask lanes = (SingleMask)lanes_of(touched_[bus]);
    const ScalarBlock<float>* const reduced = anchor_->reduced;
    const ScalarBlock<float>* const factors = anchor_->factors;
    const int64_t begin = plan_.buses + plan_.entry_start[bus];
    const int64_t end = plan_.buses + plan_.entry_start[bus + 1];
    const Block<F> pivot = inverse(spread_block(reduced[bus]) + own_[bus], unknown);
    own_[bus] = choose(lanes, pivot, spread_block(factors[bus]));
    Block<F>* __restrict const own = own_;
    const int32_t* target = plan_.update_target + first_update_[bus];
    for (int64_t row = begin + plan_.entries; row < end + plan_.entries; ++row) {
      const Block<F> at_anchor = spread_block(factors[row]);
      const Block<F> corrected = times(spread_block(reduced[row]) + own[row], pivot);
      const Block<F> lower = choose(lanes, corrected, at_anchor);
      own[row] = lower;
      const Block<F> change = {lower.left - at_anchor.left, lower.right - at_anchor.right};
      for (int64_t column = begin; column < end; ++column) {
        // The update L U differs from the anchor's by (L - anchor's L) times the anchor's U, plus L
        // times (U - anchor's U). This subtracts one column of that from `total`.
        const auto updated = [&](F total, F difference, const float* shared) TDOPF_LAMBDA {
          total = fused(-change.left, spread_float(shared[0]), total);
          total = fused(-change.right, spread_float(shared[1]), total);
          return less_times(total, lower, difference);
        };
        Block<F>& block = own[*target++];
        block.left = updated(block.left, own[column].left, reduced[column].left);
        block.right = updated(block.right, own[column].right, reduced[column].right);
      }
    }
    for (int64_t column = begin; column < end; ++column) {
      const Block<F> corrected = times(pivot, spread_block(reduced[column]) + own[column]);
      own[column] = choose(lanes, corrected, spread_block(factors[column]));
    }
  }

  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  uint8_t* const touched_;       // by bus, a bit for each lane that has it on a path
  int32_t* const path_;          // -1, then those buses in order, and then the number of buses
  int length_ = 0;               // how many buses are on the paths
  int64_t* const first_update_;  // by bus, where its part of the plan's `update_target` starts
  bool counted_ = false;         // whether `first_update_` has been filled
  Block<F>* const own_;          // by slot, the tile's own blocks, which are used only on the paths
};

}  // namespace
