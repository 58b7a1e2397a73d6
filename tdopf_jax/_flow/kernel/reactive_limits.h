// Switches units onto their reactive limits and off them again, in each lane of a tile.
// reactive_limits.py has the same rules in JAX.
//
// A unit's side is 1 on its upper limit, -1 on its lower, and otherwise 0. A unit on a limit is
// clamped, and does not hold its bus's voltage. If the job allows it, the unit is released once
// that voltage passes its set-point. A unit is wrong if it should be on another side than it is.
#pragma once

#include "transfer.h"

namespace {

// A unit's output is taken to be within this many times the mismatch of its converged value.
constexpr double kOutputError = 30;

// From this mismatch down, units are checked against their reactive limits.
constexpr double kNearlyConverged = 3e-3;

// What a unit's switch does to its bus.
struct Change {
  V demand;  // the rise in its reactive demand
  V rise;    // the share by which its voltage rises, as a released unit restores the set-point
};

// The host is the solver's tile. It provides the `job`, its `input` columns, each unit's `role` and
// the `vm` at its bus. Its `hold_voltage` puts a unit into or out of voltage control in some lanes.
template <class Host>
class ReactiveLimits {
 public:
  // `demand` is each bus's load less its generation, which is updated whenever a unit switches.
  ReactiveLimits(Host& host, Pair* demand, Arena& arena)
      : host_(host),
        plan_(host.job.plan),
        input_(host.input),
        demand_(demand),
        units_(arena.array<Unit>(plan_.gens)),
        allows_release_(host.job.limits == Limits::kRelease),
        voltage_margin_(__builtin_fmax(kVoltageMargin, 100 * host.job.epsilon)) {
    if (units_) memset(units_, 0, sizeof(Unit) * plan_.gens);
  }

  V side(int gen) const { return units_[gen].side; }

  // Puts the units on the sides that they begin on, as `first_sides` does in Python. None may be
  // clamped yet. Returns the lanes in which any now is.
  template <class Side>
  TDOPF_PASS Mask begin(Side first_side) {
    if (!allows_release_) return Mask{};
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const V side = first_side(gen);
      if (!any(side != 0)) continue;
      const V limit = choose(side > 0, input_[In::kQHigh][gen], input_[In::kQLow][gen]);
      const Mask clamps = (side != 0) & host_.role(gen).holds_voltage & is_finite(limit);
      if (any(clamps)) set_side(gen, clamps, side);
      switched_ |= clamps;
    }
    return switched_;
  }

  // Switches the wrong units in the given `lanes`, and returns the lanes in which any switched. A
  // lane that has not `converged` waits if its `mismatch` is too large to tell some unit's side.
  //
  // The `hasty` lanes never wait. That needs release, to undo a mistake, and their switches do not
  // count toward the rules that end a cycle.
  //
  // `balance(gen)` gives the reactive mismatch at a unit's bus. `note(gen, change)` is called with
  // each switch.
  template <class Balance, class Note>
  TDOPF_PASS Mask switch_units(Mask lanes, Mask converged, Mask hasty, V mismatch, Balance balance,
                               Note note) {
    const Verdict found = find_next_sides(lanes, mismatch, balance);
    lanes &= (converged | hasty | ~found.doubt) & (found.wrong > 0);
    if (!any(lanes)) return lanes;

    // If switching all the wrong units together stops reducing their number, only the first of them
    // is switched.
    const Mask counted = lanes & ~hasty;
    const Mask fewer = counted & (found.wrong < fewest_wrong_);
    idle_rounds_ = only(~fewer, idle_rounds_ + only(counted, splat(1.0)));
    fewest_wrong_ = choose(fewer, found.wrong, fewest_wrong_);
    const Mask one_at_a_time = allows_release_ ? idle_rounds_ >= kSwitchingPatience : Mask{};
    Mask pending = lanes;
    for (int gen = 0; gen < plan_.gens; ++gen) {
      Unit& unit = units_[gen];
      const Mask switches = pending & (unit.next != unit.side);
      if (!any(switches)) continue;
      const Mask released = switches & may_hold(gen) & (unit.next == 0);
      const V rise = only(released, input_[In::kGenV][gen] / host_.vm(gen) - 1);
      unit.releases += only(released & counted, splat(1.0));
      note(gen, Change{set_side(gen, switches, unit.next), rise});
      pending &= ~(switches & one_at_a_time);
    }
    switched_ |= lanes;
    return lanes;
  }

  // Puts the units of some lanes back as they were given.
  void unclamp(Mask lanes) {
    if (any(lanes & switched_)) {
      for (int gen = 0; gen < plan_.gens; ++gen) {
        const Mask clamped = lanes & (units_[gen].side != 0);
        if (any(clamped)) set_side(gen, clamped, V{});
      }
    }
    forget(lanes);
    switched_ &= ~lanes;
  }

  // Leaves the units of some lanes on their sides, and forgets how they came there.
  void forget(Mask lanes) {
    if (any(lanes & switched_)) {
      for (int gen = 0; gen < plan_.gens; ++gen)
        units_[gen].releases = only(~lanes, units_[gen].releases);
    }
    idle_rounds_ = only(~lanes, idle_rounds_);
    fewest_wrong_ = choose(lanes, splat(kInfinity), fewest_wrong_);
  }

 private:
  struct Unit {
    V side;
    V next;      // the side that it should be on
    V releases;  // how often it has been released
  };

  struct Verdict {
    V wrong{};     // the number of wrong units
    Mask doubt{};  // whether the mismatch is too large to tell some unit's side
  };

  Mask may_hold(int gen) const { return input_[In::kHoldsVoltage][gen] != 0; }

  // Gives each unit the side that it should be on.
  template <class Balance>
  TDOPF_INLINE Verdict find_next_sides(Mask lanes, V mismatch, Balance balance) {
    const double base_mva = host_.job.base_mva;
    const V error = kOutputError * mismatch;
    Verdict found;
    for (int gen = 0; gen < plan_.gens; ++gen) {
      Unit& unit = units_[gen];
      const auto& role = host_.role(gen);
      const V made = input_[In::kGenQ][gen] + only(role.holds_voltage, balance(gen) * base_mva);
      const V over = made - input_[In::kQHigh][gen];
      const V under = input_[In::kQLow][gen] - made;
      const V passed = only(over > kQMargin, splat(1.0)) - only(under > kQMargin, splat(1.0));
      unit.next = unit.side + only(role.running & (unit.side == 0), passed);
      found.doubt |= role.holds_voltage & (magnitude(larger(over, under)) < error * base_mva);
      const Mask may_release = may_hold(gen) & (unit.side != 0) & (unit.releases < kMostReleases);
      if (allows_release_ && any(may_release)) {
        const V past_set_point = unit.side * (host_.vm(gen) - input_[In::kGenV][gen]);
        const Mask is_past = may_release & (past_set_point > voltage_margin_);
        // A unit with no range would at once be clamped on its other side, which changes nothing.
        const Mask has_range = input_[In::kQHigh][gen] != input_[In::kQLow][gen];
        unit.side = choose(lanes & is_past & ~has_range, -unit.side, unit.side);
        unit.next = choose(is_past, only(~has_range, unit.side), unit.next);
        found.doubt |= may_release & has_range & (magnitude(past_set_point) < error);
      }
      found.wrong += only(unit.next != unit.side, splat(1.0));
    }
    return found;
  }

  // Puts a unit on a side in some lanes, and returns the change in its bus's reactive demand.
  V set_side(int gen, Mask lanes, V side) {
    const auto scheduled = [&](V side) {
      const V limit = choose(side > 0, input_[In::kQHigh][gen], input_[In::kQLow][gen]);
      return choose(side == 0, input_[In::kGenQ][gen], limit) * (1 / host_.job.base_mva);
    };
    const int bus = plan_.gen_bus[gen];
    Unit& unit = units_[gen];
    const V more = only(lanes, scheduled(unit.side) - scheduled(side));
    demand_[bus].q += more;
    unit.side = choose(lanes, side, unit.side);
    host_.hold_voltage(gen, lanes & may_hold(gen), lanes & may_hold(gen) & (side == 0));
    return more;
  }

  Host& host_;
  const Plan plan_;
  const Column* const input_;
  Pair* const demand_;
  Unit* const units_;
  const bool allows_release_;
  const double voltage_margin_;
  Mask switched_{};                    // the lanes in which any unit has switched
  V fewest_wrong_ = splat(kInfinity);  // the least number of wrong units in any round so far
  V idle_rounds_{};                    // rounds since that number last fell
};

}  // namespace
