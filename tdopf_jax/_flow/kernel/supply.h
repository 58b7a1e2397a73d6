// Who supplies each bus of a tile: its island, and the units that balance it. See supply.py.
#pragma once

#include "block_lu.h"
#include "islands.h"

namespace {

// Arrays by island have an entry for each reference, and a last one, always 0, for other buses.
class Supply {
 public:
  struct Unit {
    Mask running, holds_voltage, is_slack;
    V share;
  };

  Supply(const Job& job, const Column* input, int in_service, Arena& arena)
      : free(arena.array<Freedom>(job.plan.buses)),
        unknown(arena.array<SingleMask>(job.plan.buses)),
        live(arena.array<Mask>(job.plan.buses)),
        share(arena.array<V>(job.plan.buses)),
        unit(arena.array<Unit>(job.plan.gens)),
        per_participation(by_island(job.plan, arena)),
        job_(job),
        plan_(job.plan),
        input_(input),
        in_service_(input[in_service]),
        branches_vary_(job.input[in_service].batched),
        islands_(job.plan, arena),
        island_(arena.array<V>(plan_.buses)),
        has_slack_(arena.array<Mask>(plan_.buses)),
        balanced_(by_island(plan_, arena)) {
    for (int i = In::kRunning; i <= In::kParticipation; ++i) units_vary_ |= job.input[i].batched;
  }

  static V* by_island(const Plan& plan, Arena& arena) {
    V* const values = arena.array<V>(plan.references + int64_t(1));
    if (values) values[plan.references] = V{};
    return values;
  }

  // For the inputs just read. Without `split`, every bus is known to reach a reference.
  void update(bool split) {
    if (known_ && !units_vary_ && !(branches_vary_ && (split || searched_))) return;
    known_ = true;
    const bool plain = read_units();
    searched_ = split || (plan_.references != 1 && !plain);
    find_islands();
    assign_roles();
  }

  // The status of each lane that cannot be solved, and 0 for the others.
  V refusal(const Position& at) const {
    Mask unbalanced = ~somewhere_balanced_;
    if (any(unbalanced_buses_))
      unbalanced |= occupied(job_, at, [&](int bus) { return lane_bits(lacks_slack(bus)); });
    return choose(unbalanced, splat(Status::kNoSlack), only(invalid_, splat(Status::kInvalidInput)));
  }

  // Whether any island of any lane has a distributed slack, and where this one has.
  bool distributes() const { return distributes_; }
  TDOPF_INLINE Mask distributes(int island) const { return per_participation[island] != 0; }

  TDOPF_INLINE V at_bus(const V* by_island, int bus) const {
    return plan_.references == 1 ? only(island_[bus] == 0, by_island[0])
                                 : look_up(by_island, island_[bus]);
  }

  // Sums value(i) over `count` things that lie at bus_of(i).
  template <class BusOf, class Value>
  TDOPF_INLINE void sum_by_island(V* sums, int count, BusOf bus_of, Value value) const {
    if (plan_.references == 1) {
      V sum{};
      for (int i = 0; i < count; ++i) sum += only(island_[bus_of(i)] == 0, value(i));
      sums[0] = sum;
      return;
    }
    memset(sums, 0, sizeof(V) * plan_.references);
    for (int i = 0; i < count; ++i) {
      const V island = island_[bus_of(i)], term = value(i);
      for (int lane = 0; lane < kLanes; ++lane) sums[int(island[lane])][lane] += term[lane];
    }
    sums[plan_.references] = V{};
  }

  // Sums value(bus) over the islands with a distributed slack. The others get 0.
  template <class Value>
  TDOPF_INLINE void sum_where_distributed(V* sums, Value value) const {
    sum_by_island(sums, plan_.buses, [](int bus) { return bus; }, value);
    for (int island = 0; island < plan_.references; ++island)
      sums[island] = only(distributes(island), sums[island]);
  }

  // In some lanes, a unit takes up its bus's voltage or lets it go.
  void hold_voltage(int gen, Mask lanes, Mask holds) {
    const int bus = plan_.gen_bus[gen];
    unit[gen].holds_voltage = (unit[gen].holds_voltage & ~lanes) | (holds & lanes);
    free[bus].vm = (free[bus].vm & ~lanes) | (~holds & lanes);
    unknown[bus] = pair_mask(free[bus].angle, free[bus].vm);
  }

  Freedom* const free;
  SingleMask* const unknown;  // the same, as a pair
  Mask* const live;  // false at a bus that is left out: it then has 0 volts, and so draws nothing
  V* const share;    // of its island's imbalance
  Unit* const unit;
  V* const per_participation;  // by island: 1 over its units' total, or 0 for a single slack

 private:
  // Returns whether each reference has a slack unit and no unit participates.
  TDOPF_PASS bool read_units() {
    for (int bus = 0; bus < plan_.buses; ++bus) has_slack_[bus] = Mask{};
    Mask plain = ~Mask{};
    invalid_ = Mask{};
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const Mask running = input_[In::kRunning][gen] != 0;
      const V participation = only(running, input_[In::kParticipation][gen]);
      const Mask valid = is_finite(participation) & (participation >= 0);
      unit[gen] = {running, input_[In::kHoldsVoltage][gen] != 0, input_[In::kIsSlack][gen] != 0,
                   choose(valid, participation, splat(1.0))};
      has_slack_[plan_.gen_bus[gen]] |= unit[gen].is_slack;
      invalid_ |= ~valid;
      plain &= participation == 0;
    }
    for (int reference = 0; reference < plan_.references; ++reference)
      plain &= has_slack_[plan_.reference_bus[reference]];
    return !any(~plain);
  }

  // Where nothing depends on it, all the islands that have a reference are taken as one.
  TDOPF_PASS void find_islands() {
    if (searched_) islands_.search(in_service_);
    if (searched_ && plan_.references != 1) return islands_.label(island_);
    const V none = splat(plan_.references);
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const Mask cut_off = searched_ ? lanes_of(islands_.cut_off(bus)) : Mask{};
      island_[bus] = plan_.bus_type[bus] == BusType::kIsolated ? none : only(cut_off, none);
    }
  }

  TDOPF_PASS void assign_roles() {
    const auto gen_bus = [&](int gen) { return plan_.gen_bus[gen]; };
    const auto reference_bus = [&](int reference) { return plan_.reference_bus[reference]; };
    sum_by_island(per_participation, plan_.gens, gen_bus, [&](int gen) { return unit[gen].share; });
    sum_by_island(balanced_, plan_.references, reference_bus,
                  [&](int at) { return only(has_slack_[reference_bus(at)], splat(1.0)); });
    distributes_ = false, somewhere_balanced_ = unbalanced_buses_ = Mask{};
    for (int island = 0; island < plan_.references; ++island) {
      const V total = per_participation[island];
      per_participation[island] = only(total > 0, 1.0 / total);
      balanced_[island] += total;
      distributes_ |= any(total > 0), somewhere_balanced_ |= balanced_[island] > 0;
    }

    for (int bus = 0; bus < plan_.buses; ++bus) {
      const Mask supplied = at_bus(balanced_, bus) > 0;
      live[bus] = plan_.bus_type[bus] == BusType::kIsolated ? ~Mask{} : supplied;
      free[bus] = {supplied, supplied}, share[bus] = V{};
    }
    for (int reference = 0; reference < plan_.references; ++reference) {
      const int bus = reference_bus(reference);
      const Mask single = at_bus(per_participation, bus) == 0;
      free[bus].angle &= ~(distributes(reference) | (single & has_slack_[bus]));
      unbalanced_buses_ |= ~live[bus];
    }
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = gen_bus(gen);
      const V scale = at_bus(per_participation, bus);
      Unit& own = unit[gen];
      own = {own.running & live[bus], own.holds_voltage & live[bus], own.is_slack & (scale == 0),
             own.share * scale};
      free[bus].vm &= ~own.holds_voltage, share[bus] += own.share;
    }
    for (int bus = 0; bus < plan_.buses; ++bus)
      unknown[bus] = pair_mask(free[bus].angle, free[bus].vm);
  }

  // Joined to a reference, but with no unit to take the island's imbalance.
  TDOPF_INLINE Mask lacks_slack(int bus) const {
    return ~live[bus] & (island_[bus] < double(plan_.references));
  }

  const Job& job_;
  const Plan plan_;
  const Column* const input_;
  const Column& in_service_;
  const bool branches_vary_;
  bool units_vary_ = false, known_ = false, searched_ = false, distributes_ = false;
  Islands islands_;
  V* const island_;
  Mask* const has_slack_;
  V* const balanced_;  // by island: positive if it has a slack of either kind
  Mask invalid_{}, somewhere_balanced_{}, unbalanced_buses_{};
};

}  // namespace
