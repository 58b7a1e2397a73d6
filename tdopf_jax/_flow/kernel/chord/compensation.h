// The compensation method, for the lanes in which one branch differs from the anchor's.
//
// Such a branch adds a 4x4 matrix D to the Jacobian J, at its two buses. By Woodbury's identity,
// the step is then that of J with a further injection at those buses. The factors of J stay as they
// are, so the work follows their entries on the way to the root, and not those entries' products.
//
// A lane adds only zeros at the buses that are not on its own way, so its bits do not depend on the
// other lanes.
#pragma once

#include "factors.h"

namespace {

// In p.u. of admittance. Single precision cannot tell apart the two ends of a shorter branch.
constexpr double kMostCompensated = 2e4;

// In each of some lanes, the one branch that differs.
struct LoneChange {
  unsigned lanes = 0;
  Anchor::Ends ends[kLanes];
  Block<F> difference[2][2];  // D, by the end of its row and the end of its column
};

TDOPF_INLINE Block<F> operator-(const Block<F>& a, const Block<F>& b) {
  return {a.left - b.left, a.right - b.right};
}

// Returns y - a b.
TDOPF_INLINE Block<F> less_times(const Block<F>& y, const Block<F>& a, const Block<F>& b) {
  return {less_times(y.left, a, b.left), less_times(y.right, a, b.right)};
}

// It is 0 in the other lanes.
TDOPF_INLINE Block<F> identity_in(unsigned lanes) {
  const V one = only(lanes_of(lanes), splat(1.0));
  return {as_pair({one, V{}}), as_pair({V{}, one})};
}

class Compensation {
 public:
  Compensation(const Plan& plan, Arena& arena)
      : plan_(plan),
        position_(arena.array<int32_t>(plan.buses)),
        path_(arena.array<int32_t>(plan.buses)),
        links_(arena.array<Links>(plan.buses)) {}

  // Takes a tile's changes, and lists the buses from their ends to the root.
  void use(const LoneChange& change) {
    change_ = &change;
    length_ = 0;
    if (!change.lanes) return;
    int32_t next[2 * kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const bool has_change = change.lanes >> lane & 1;
      next[2 * lane] = has_change ? change.ends[lane].from : plan_.buses;
      next[2 * lane + 1] = has_change ? change.ends[lane].to : plan_.buses;
    }
    while (true) {
      int32_t bus = plan_.buses;
      for (const int32_t each : next) bus = each < bus ? each : bus;
      if (bus == plan_.buses) return;
      position_[bus] = length_;
      path_[length_++] = bus;
      const int begin = plan_.entry_start[bus];
      const bool is_root = begin == plan_.entry_start[bus + 1];
      const int32_t parent = is_root ? plan_.buses : plan_.entry_bus[begin];
      for (int32_t& each : next) each = each == bus ? parent : each;
    }
  }

  // Must follow each change in the factors.
  TDOPF_PASS void prepare(const Factors& factors) {
    if (!length_) return;
    start_links();
    Block<F> response[2][2] = {};  // of the ends' voltages, to an injection at each end
    for (int position = 0; position < length_; ++position) {
      factors.with_blocks(path_[position],
                          [&](auto block) TDOPF_LAMBDA { pass_on(position, block); });
      const Links& own = links_[position];
      for (int row = 0; row < 2; ++row)
        for (int column = 0; column < 2; ++column)
          response[row][column] = response[row][column] + times(own.out[row], own.in[column]);
    }
    find_gain(response);
  }

  // Adds the injections to a right-hand side that has been through the forward substitution.
  TDOPF_PASS void apply(F* __restrict x) const {
    if (!length_) return;
    F at_ends[2] = {};
    for (int position = 0; position < length_; ++position)
      for (int end = 0; end < 2; ++end)
        at_ends[end] += times(links_[position].out[end], x[path_[position]]);
    F injected[2];
    for (int end = 0; end < 2; ++end)
      injected[end] = times(gain_[end][0], at_ends[0]) + times(gain_[end][1], at_ends[1]);
    for (int position = 0; position < length_; ++position) {
      const Links& own = links_[position];
      F& y = x[path_[position]];
      y = less_times(less_times(y, own.in[0], injected[0]), own.in[1], injected[1]);
    }
  }

 private:
  // How a bus of the path is tied to each end of the branch.
  struct Links {
    Block<F> in[2];   // what the forward substitution makes here of an injection there
    Block<F> out[2];  // what the back substitution makes there of a value here
  };

  void start_links() {
    memset(static_cast<void*>(links_), 0, length_ * sizeof(Links));
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!(change_->lanes >> lane & 1)) continue;
      const int32_t buses[] = {change_->ends[lane].from, change_->ends[lane].to};
      for (int end = 0; end < 2; ++end) {
        Links& own = links_[position_[buses[end]]];
        own.in[end] = own.in[end] + identity_in(1u << lane);
        own.out[end] = own.in[end];
      }
    }
  }

  // Hands a bus's links on to the later buses that it is joined to, which are all on the path.
  template <class BlockAt>
  TDOPF_INLINE void pass_on(int position, BlockAt block) {
    const int64_t bus = path_[position];
    const Links own = links_[position];
    for (int64_t entry = plan_.entry_start[bus]; entry < plan_.entry_start[bus + 1]; ++entry) {
      const Block<F> upper = block(plan_.buses + entry);
      const Block<F> lower = block(plan_.buses + entry + plan_.entries);
      Links& later = links_[position_[plan_.entry_bus[entry]]];
      for (int end = 0; end < 2; ++end) {
        later.in[end] = less_times(later.in[end], lower, own.in[end]);
        later.out[end] = less_times(later.out[end], own.out[end], upper);
      }
    }
    for (int end = 0; end < 2; ++end) links_[position].out[end] = times(own.out[end], block(bus));
  }

  // The gain is D (1 + response D)^-1. The inverse is by elimination on 2x2 blocks.
  void find_gain(const Block<F> (&response)[2][2]) {
    const auto& difference = change_->difference;
    Block<F> m[2][2];
    for (int row = 0; row < 2; ++row) {
      for (int column = 0; column < 2; ++column)
        m[row][column] = times(response[row][0], difference[0][column]) +
                         times(response[row][1], difference[1][column]);
      m[row][row] = m[row][row] + identity_in(~0u);
    }
    const Block<F> first_pivot = inverse(m[0][0], ~SingleMask{});
    const Block<F> upper = times(first_pivot, m[0][1]);
    const Block<F> second_pivot = inverse(less_times(m[1][1], m[1][0], upper), ~SingleMask{});
    for (int row = 0; row < 2; ++row) {
      gain_[row][1] = times(difference[row][1] - times(difference[row][0], upper), second_pivot);
      gain_[row][0] = times(difference[row][0] - times(gain_[row][1], m[1][0]), first_pivot);
    }
  }

  const Plan plan_;
  const LoneChange* change_ = nullptr;
  int32_t* const position_;  // by bus, its position in `path_`, if it is there
  int32_t* const path_;
  int length_ = 0;
  Links* const links_;  // by position
  Block<F> gain_[2][2];
};

}  // namespace
