// How governors share an imbalance, lane by lane. See governors.py.
#pragma once

#include "transfer.h"

namespace {

// Where a tile has one reference, and units that are cut off have no share.
struct OneIsland {
  template <class BusOf, class Value>
  void sum_by_island(V* sums, int count, BusOf, Value value) const {
    sums[0] = V{};
    for (int i = 0; i < count; ++i) sums[0] += value(i);
  }
  V at_bus(const V* by_island, int) const { return by_island[0]; }
};

// The host has the `job`, its `input` columns, and each unit's `role`.
template <class Host>
class Governors {
 public:
  struct Unit {
    V more;   // p.u. over its scheduled output
    V share;  // of any further imbalance
    V stop;
  };

  Governors(const Host& host, Arena& arena)
      : host_(host),
        plan_(host.job.plan),
        units_(arena.array<Unit>(host.job.governed ? plan_.gens : 0)),
        free_(by_island(arena)),
        taken_(by_island(arena)) {}

  TDOPF_INLINE const Unit& operator[](int gen) const { return units_[gen]; }

  // `imbalance` is by island.
  template <class Islands>
  TDOPF_PASS void allot(const Islands& islands, const V* imbalance) {
    const auto bus_of = [&](int gen) { return plan_.gen_bus[gen]; };
    const auto own = [&](const V* values, int gen) { return islands.at_bus(values, bus_of(gen)); };
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const Mask rises = own(imbalance, gen) > 0;
      const V limit = choose(rises, host_.input[In::kPHigh][gen], host_.input[In::kPLow][gen]);
      const V room = (limit - host_.input[In::kGenP][gen]) * (1 / host_.job.base_mva);
      units_[gen] = {choose(rises, larger(room, V{}), smaller(room, V{})), host_.role(gen).share, V{}};
    }
    const auto wanted = [&](int gen) {
      const V free = own(free_, gen), left = own(imbalance, gen) - own(taken_, gen);
      return host_.role(gen).share * choose(free > 0, left / free, left);
    };
    for (Mask stopped = ~Mask{}; any(stopped);) {
      islands.sum_by_island(free_, plan_.gens, bus_of, [&](int gen) { return units_[gen].share; });
      islands.sum_by_island(taken_, plan_.gens, bus_of,
                            [&](int gen) { return only(units_[gen].stop != 0, units_[gen].more); });
      stopped = Mask{};
      for (int gen = 0; gen < plan_.gens; ++gen) {
        Unit& unit = units_[gen];
        const V more = wanted(gen);
        const Mask stops = (unit.share > 0) & (magnitude(more) > magnitude(unit.more));
        unit.stop += only(stops, choose(more > 0, splat(1.0), splat(-1.0)));
        unit.share = only(~stops, unit.share), stopped |= stops;
      }
    }
    for (int gen = 0; gen < plan_.gens; ++gen) {
      Unit& unit = units_[gen];
      const Mask has_stopped = unit.stop != 0, overrun = own(free_, gen) == 0;
      const V free = choose(overrun, splat(1.0), own(free_, gen));
      unit = {only(has_stopped, unit.more) + only(~has_stopped | overrun, wanted(gen)),
              choose(overrun, host_.role(gen).share, unit.share) / free,
              choose(overrun, 2 * unit.stop, unit.stop)};
    }
  }

 private:
  V* by_island(Arena& arena) const {
    V* const values = arena.array<V>(plan_.references + int64_t(1));
    if (values) values[plan_.references] = V{};
    return values;
  }

  const Host& host_;
  const Plan plan_;
  Unit* const units_;
  V *const free_, *const taken_;  // the shares of the units that have not stopped, and the others' p.u.
};

}  // namespace
