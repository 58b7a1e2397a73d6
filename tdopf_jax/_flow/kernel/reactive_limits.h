// Which units are on a reactive limit, lane by lane. See reactive_limits.py.
#pragma once

#include "transfer.h"

namespace {

// A unit's output is taken to be within this many times the mismatch of its converged value.
constexpr double kOutputError = 30;

// From this mismatch down, units are checked against their reactive limits.
constexpr double kNearlyConverged = 3e-3;

// The host has the `job`, its `input` columns, each unit's `role`, the `vm` at its bus, and
// `hold_voltage`, which in some lanes gives a unit its voltage back or takes it away.
template <class Host>
class ReactiveLimits {
 public:
  // `demand` is by bus, and is kept up to date.
  ReactiveLimits(Host& host, Pair* demand, Arena& arena)
      : host_(host),
        plan_(host.job.plan),
        input_(host.input),
        demand_(demand),
        units_(arena.array<Unit>(plan_.gens)),
        releases_(host.job.limits == Limits::kRelease),
        voltage_margin_(__builtin_fmax(kVoltageMargin, 100 * host.job.epsilon)) {
    if (units_) memset(units_, 0, sizeof(Unit) * plan_.gens);
  }

  V side(int gen) const { return units_[gen].side; }

  // Switches the units that are in the wrong in some of the `lanes`, and returns those. A lane that
  // has not `converged` waits, if its `mismatch` leaves any unit in doubt.
  // `balance(gen)` is the reactive mismatch at its bus, and `drawn(bus, more)` is told of each
  // change in a demand.
  template <class Balance, class Drawn>
  TDOPF_PASS Mask switch_units(Mask lanes, Mask converged, V mismatch, Balance balance, Drawn drawn) {
    const V error = kOutputError * mismatch, error_in_mva = error * host_.job.base_mva;
    V wrong{};
    Mask doubt{};
    for (int gen = 0; gen < plan_.gens; ++gen) {
      Unit& own = units_[gen];
      const auto& role = host_.role(gen);
      const V made = input_[In::kGenQ][gen] + only(role.holds_voltage, balance(gen) * host_.job.base_mva);
      const V over = made - input_[In::kQHigh][gen], under = input_[In::kQLow][gen] - made;
      const V passed = only(over > kQMargin, splat(1.0)) - only(under > kQMargin, splat(1.0));
      own.next = own.side + only(role.running & (own.side == 0), passed);
      doubt |= role.holds_voltage & (magnitude(larger(over, under)) < error_in_mva);
      if (releases_) {
        const Mask may = may_hold(gen) & (own.side != 0) & (own.releases < kMostReleases);
        const V past = own.side * (host_.vm(gen) - input_[In::kGenV][gen]);
        own.next = only(~(may & (past > voltage_margin_)), own.next);
        doubt |= may & (magnitude(past) < error);
      }
      wrong += only(own.next != own.side, splat(1.0));
    }
    lanes &= (converged | ~doubt) & (wrong > 0);
    if (!any(lanes)) return lanes;

    const Mask fewer = lanes & (wrong < fewest_wrong_);
    idle_rounds_ = only(~fewer, idle_rounds_ + only(lanes, splat(1.0)));
    fewest_wrong_ = choose(fewer, wrong, fewest_wrong_);
    const Mask one_at_a_time = releases_ ? idle_rounds_ >= kSwitchingPatience : Mask{};
    Mask left = lanes;
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const Mask switches = left & (units_[gen].next != units_[gen].side);
      if (any(switches)) drawn(plan_.gen_bus[gen], move(gen, switches, units_[gen].next));
      left &= ~(switches & one_at_a_time);
    }
    switched_ |= lanes;
    return lanes;
  }

  // Puts the units of some lanes back as they were given.
  void unclamp(Mask lanes) {
    for (int gen = 0; any(lanes & switched_) && gen < plan_.gens; ++gen) {
      if (const Mask clamped = lanes & (units_[gen].side != 0); any(clamped)) move(gen, clamped, V{});
      units_[gen].releases = only(~lanes, units_[gen].releases);
    }
    switched_ &= ~lanes;
    idle_rounds_ = only(~lanes, idle_rounds_);
    fewest_wrong_ = choose(lanes, splat(kInfinity), fewest_wrong_);
  }

 private:
  struct Unit {
    V side, next, releases;
  };

  Mask may_hold(int gen) const { return input_[In::kHoldsVoltage][gen] != 0; }

  V move(int gen, Mask lanes, V side) {
    const auto scheduled = [&](V side) {
      const V limit = choose(side > 0, input_[In::kQHigh][gen], input_[In::kQLow][gen]);
      return choose(side == 0, input_[In::kGenQ][gen], limit) * (1 / host_.job.base_mva);
    };
    const int bus = plan_.gen_bus[gen];
    Unit& own = units_[gen];
    const V more = only(lanes, scheduled(own.side) - scheduled(side));
    demand_[bus].q += more;
    own.side = choose(lanes, side, own.side);
    const Mask released = lanes & may_hold(gen) & (side == 0);
    own.releases += only(released, splat(1.0));
    host_.hold_voltage(gen, lanes & may_hold(gen), released);
    return more;
  }

  Host& host_;
  const Plan plan_;
  const Column* const input_;
  Pair* const demand_;
  Unit* const units_;
  const bool releases_;
  const double voltage_margin_;
  Mask switched_{};
  V fewest_wrong_ = splat(kInfinity), idle_rounds_{};
};

}  // namespace
