// The buses and units of a tile in the chord method: their voltages, what they draw, which units
// hold a voltage, and which take the imbalance.
//
// The anchor (anchor.h) suits a scenario if the chord method can solve that on its factors. A dead
// bus is cut off in the anchor itself, and a scenario may cut off more by opening one bridge.
#pragma once

#include "../islands.h"
#include "anchor.h"

namespace {

class Buses {
 public:
  struct Unit {
    Mask running;
    Mask holds_voltage;
    Mask is_slack;
    V share;  // of the imbalance
  };

  Buses(const Job& job, Arena& arena)
      : job(job),
        voltage(arena.array<Pair>(job.plan.buses)),
        demand(arena.array<Pair>(job.plan.buses)),
        plan_(job.plan),
        per_mva_(1 / job.base_mva),
        fixed_demand_(arena.array<double[2]>(plan_.buses)),
        units_(arena.array<Unit>(plan_.gens)),
        holding_(arena.array<uint8_t>(plan_.buses)),
        cut_off_(arena.array<uint8_t>(plan_.buses)),
        shunts_(arena.array<Shunt>(plan_.buses)) {
    for (int i = In::kGenP; i < In::kCount; ++i)
      if (uses_column(i)) input[i].attach(job.input[i], arena);
    if (arena.exhausted()) return;
    memset(cut_off_, 0, plan_.buses);
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto fixed = [&](int i) {
        return varies(i) ? 0 : value_of(job.input[i], plan_.bus_row[bus]);
      };
      for (int p_or_q = 0; p_or_q < 2; ++p_or_q)
        fixed_demand_[bus][p_or_q] =
            (fixed(In::kLoadP + p_or_q) - fixed(In::kStaticP + p_or_q)) * per_mva_;
    }
    may_distribute = varies(In::kParticipation);
    for (int gen = 0; gen < plan_.gens; ++gen)
      may_distribute |= value_of(job.at_anchor[In::kParticipation], gen) != 0;
  }

  bool varies(int i) const { return job.varied >> i & 1; }
  bool has_own_start() const { return varies(In::kStartVm) || varies(In::kStartVa); }
  bool shunts_vary() const { return varies(In::kShuntG) || varies(In::kShuntB); }

  // Reads a tile's inputs, and returns the lanes that the anchor suits. `start` must follow.
  // The note of a split scenario is the bridge that it opens.
  Mask load(const Anchor& anchor, const TileScenarios& scenarios) {
    each_cut_off([&](int bus, unsigned) { cut_off_[bus] = 0; });
    const bool has_same_roles =
        anchor_ == &anchor && !roles_vary() && !was_split_ && !any(scenarios.split);
    anchor_ = &anchor;
    was_split_ = any(scenarios.split);
    for (int lane = 0; lane < kLanes; ++lane)
      behind_[lane] =
          scenarios.split[lane] ? anchor.behind[int(scenarios.note[lane])] : Anchor::Run{};
    each_cut_off([&](int bus, unsigned lane_bit) { cut_off_[bus] |= lane_bit; });
    for (int i = In::kGenP; i < In::kCount; ++i)
      if (uses_column(i)) input[i].read(job, scenarios);
    if (!has_same_roles) roles_suit_ = assign_roles();
    Mask suits = roles_suit_;
    read_demand(scenarios);
    if (shunts_vary()) read_shunts();
    if (anchor.has_dead && !job.drops_islands)
      suits &= ~occupied(job, scenarios, [&](int bus) { return anchor.is_dead[bus] ? ~0u : 0u; });
    return suits;
  }

  // Sets the starting voltages, and returns the lanes in which they are valid.
  Mask start() {
    const Mask valid = start_voltages();
    // A bus that is cut off gets 0 volts and no demand, so that it has no mismatch.
    each_cut_off([&](int bus, unsigned lane_bit) {
      const Mask others = ~lanes_of(lane_bit);
      voltage[bus] = {only(others, voltage[bus].p), only(others, voltage[bus].q)};
      demand[bus] = {only(others, demand[bus].p), only(others, demand[bus].q)};
    });
    return valid;
  }

  // The side on which a unit begins: the scenario's own, or else the anchor's.
  V first_side(int gen) const {
    return varies(In::kStartSide) ? input[In::kStartSide][gen] : splat(anchor_->side[gen]);
  }

  const Unit& role(int gen) const { return units_[gen]; }

  V vm(int gen) const {
    const Pair& v = voltage[plan_.gen_bus[gen]];
    return square_root(fused(v.p, v.p, v.q * v.q));
  }

  // Within `lanes`, a unit controls its bus's voltage where `holds` is true, and not elsewhere.
  // Where it does, the voltage is put at the set-point.
  void hold_voltage(int gen, Mask lanes, Mask holds) {
    const int bus = plan_.gen_bus[gen];
    units_[gen].holds_voltage = (units_[gen].holds_voltage & ~lanes) | (holds & lanes);
    holding_[bus] = (holding_[bus] & ~lane_bits(lanes)) | lane_bits(holds & lanes);
    if (!any(holds)) return;
    const V scale = choose(holds, input[In::kGenV][gen] / vm(gen), splat(1.0));
    voltage[bus].p *= scale;
    voltage[bus].q *= scale;
  }

  // For a unit's bus, a bit for each lane in which its voltage is free although the anchor has a
  // unit to hold it.
  TDOPF_INLINE unsigned freed(int bus) const {
    const bool is_held = !anchor_->is_free(bus, 1) && !anchor_->is_dead[bus] &&
                         plan_.bus_type[bus] != BusType::kIsolated;
    return is_held ? ~holding_[bus] & kEveryLane : 0;
  }

  // The lanes in which a bus's angle is an unknown, paired with those in which its voltage is.
  SingleMask unknown(int bus) const {
    const unsigned live = ~cut_off_[bus];
    const unsigned free_angle = anchor_->is_free(bus, 0) ? live : 0;
    const unsigned free_vm = anchor_->is_free(bus, 1) ? live : live & freed(bus);
    return pair_mask(lanes_of(free_angle), lanes_of(free_vm));
  }

  // Calls note(bus, the lane's bit) for each bus that is cut off in a lane and not in the anchor.
  template <class Note>
  void each_cut_off(Note note) const {
    for (int lane = 0; lane < kLanes; ++lane)
      for (int i = 0; i < behind_[lane].count; ++i)
        note(anchor_->tree_order[behind_[lane].first + i], 1u << lane);
  }

  // Calls note(bus, lanes) for the buses whose equations may differ from the anchor's, with a bit
  // for each lane in which they do.
  template <class Note>
  void each_bus(Note note) const {
    each_cut_off(note);
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      note(bus, anchor_->is_clamped[bus] ? ~freed(bus) & kEveryLane : freed(bus));
    }
    for (int i = 0; i < shunt_count_; ++i)
      note(shunts_[i].bus, lane_bits((shunts_[i].more.p != 0) | (shunts_[i].more.q != 0)));
  }

  // Calls add(slot, difference) for each block of the Jacobian that a changed shunt alters.
  template <class Add>
  void each_block(Add add) const {
    for (int i = 0; i < shunt_count_; ++i) {
      const double vm = anchor_->polar[shunts_[i].bus].vm;
      const double twice = 2 * vm * vm;
      add(shunts_[i].bus, {Pair{}, {shunts_[i].more.p * twice, shunts_[i].more.q * -twice}});
    }
  }

  // Starts the buses' sums of currents, which must be 0, with what their shunts draw beyond the
  // anchor's.
  void add_shunt_currents(Pair* current) const {
    for (int i = 0; i < shunt_count_; ++i)
      current[shunts_[i].bus] = product(shunts_[i].more, voltage[shunts_[i].bus]);
  }

  const Job& job;
  Column input[In::kCount];
  Pair* const voltage;          // by bus, as a complex number
  Pair* const demand;           // by bus, its load less its generation in p.u.
  bool may_distribute = false;  // whether any scenario of the job may have a distributed slack
  Mask distributes{};           // the lanes of this tile that have one

 private:
  struct Shunt {
    Pair more;  // its admittance less the anchor's
    int32_t bus;
  };

  bool roles_vary() const {
    return job.limits != Limits::kNone || varies(In::kRunning) || varies(In::kHoldsVoltage) ||
           varies(In::kIsSlack) || varies(In::kParticipation);
  }

  // Whether input i is loaded into its Column for each tile.
  bool uses_column(int i) const {
    if (i == In::kShuntG || i == In::kShuntB) return shunts_vary();
    if (i == In::kStartVm || i == In::kStartVa) return has_own_start();
    if (i == In::kQLow || i == In::kQHigh) return job.limits != Limits::kNone;
    if (i == In::kPLow || i == In::kPHigh) return job.governed;
    if (i == In::kStartTemperature || i == In::kStartSide) return varies(i);
    return i != In::kVm && i != In::kVa;
  }

  // Finds each unit's role and share, and returns the lanes whose roles the anchor suits. They may
  // hold no voltage that is free in the anchor. They need as many slack units as references, or
  // else a distributed slack in a network with one reference.
  TDOPF_PASS Mask assign_roles() {
    Mask suits = ~Mask{};
    V total{};
    V slacks{};
    for (int gen = 0; gen < plan_.gens; ++gen) holding_[plan_.gen_bus[gen]] = 0;
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const Mask live = anchor_->is_dead[bus] ? Mask{} : ~lanes_of(cut_off_[bus]);
      const Mask running = input[In::kRunning][gen] != 0;
      const V participation = only(running, input[In::kParticipation][gen]);
      const Mask holds_voltage = input[In::kHoldsVoltage][gen] != 0;
      const Mask is_slack = input[In::kIsSlack][gen] != 0;
      Unit& unit = units_[gen];
      unit = {running & live, holds_voltage & live, is_slack & live, only(live, participation)};
      suits &= is_finite(participation) & (participation >= 0);
      if (anchor_->is_free(bus, 1)) suits &= ~unit.holds_voltage;
      holding_[bus] |= lane_bits(unit.holds_voltage);
      total += unit.share;
      slacks += only(unit.is_slack, splat(1.0));
    }
    distributes = total > 0;
    const V scale = only(distributes, 1.0 / total);
    if (may_distribute) {
      for (int gen = 0; gen < plan_.gens; ++gen) {
        units_[gen].share *= scale;
        units_[gen].is_slack &= ~distributes;
      }
    }
    const Mask is_single = ~distributes & (slacks == double(plan_.references));
    return suits & (plan_.references == 1 ? distributes | is_single : is_single);
  }

  TDOPF_PASS Mask start_voltages() {
    Mask valid = ~Mask{};
    if (has_own_start()) {
      valid &= start_as_given();
    } else {
      for (int bus = 0; bus < plan_.buses; ++bus)
        voltage[bus] = {spread<V>(anchor_->state[bus].re), spread<V>(anchor_->state[bus].im)};
    }
    if (varies(In::kGenV))
      valid &= scale_to_set_points();
    else if (varies(In::kHoldsVoltage) || anchor_->has_clamped)
      valid &= restore_set_points();
    if (has_own_start() && job.limits == Limits::kRelease) start_clamped_as_given();
    return valid;
  }

  // Starts from each scenario's own voltages. What is NaN there, or is not an unknown, is taken
  // from the anchor. Returns the lanes in which the magnitudes are positive.
  TDOPF_INLINE Mask start_as_given() {
    Mask valid = ~Mask{};
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const Anchor::Polar& at_anchor = anchor_->polar[bus];
      const auto given = [&](int i, int unknown, double otherwise) TDOPF_LAMBDA {
        const V own = input[i][bus];
        return anchor_->is_free(bus, unknown) ? choose(own == own, own, splat(otherwise))
                                              : splat(otherwise);
      };
      const V vm = given(In::kStartVm, 1, at_anchor.vm);
      const V radians = given(In::kStartVa, 0, at_anchor.va) * kDegree;
      V cos_sin[2];
      phasor(&radians, cos_sin);
      voltage[bus] = {vm * cos_sin[0], vm * cos_sin[1]};
      if (!anchor_->is_dead[bus]) valid &= vm > 0;
    }
    return valid;
  }

  // Gives each bus whose unit begins on a limit the scenario's own magnitude.
  TDOPF_INLINE void start_clamped_as_given() {
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const V own = input[In::kStartVm][bus];
      const Mask moves = lanes_of(freed(bus)) & (input[In::kHoldsVoltage][gen] != 0) & (own > 0);
      if (!any(moves)) continue;
      const V scale = choose(moves, own * (1 / anchor_->polar[bus].vm), splat(1.0));
      voltage[bus].p *= scale;
      voltage[bus].q *= scale;
    }
  }

  // Scales each held voltage from the anchor's magnitude to the scenario's set-point. Returns the
  // lanes in which those are positive.
  TDOPF_INLINE Mask scale_to_set_points() {
    Mask valid = ~Mask{};
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const V set_point = input[In::kGenV][gen];
      const V scale =
          choose(units_[gen].holds_voltage, set_point * (1 / anchor_->polar[bus].vm), splat(1.0));
      voltage[bus].p *= scale;
      voltage[bus].q *= scale;
      valid &= scale > 0;
    }
    return valid;
  }

  // The same where the set-points are the anchor's, but the anchor's voltage may not be at one.
  TDOPF_INLINE Mask restore_set_points() {
    Mask valid = ~Mask{};
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const Mask moves =
          units_[gen].holds_voltage & (input[In::kGenV][gen] != anchor_->polar[bus].vm);
      if (!any(moves)) continue;
      hold_voltage(gen, moves, moves);
      valid &= ~moves | (input[In::kGenV][gen] > 0);
    }
    return valid;
  }

  TDOPF_PASS void read_demand(const TileScenarios& scenarios) {
    // `p_or_q` is 0 for P and 1 for Q, and `part` picks that member of a Pair.
    const auto read = [&](int p_or_q, auto part) {
      const V scale = splat(per_mva_);
      const auto set_load = [=, to = demand, fixed = fixed_demand_](int bus, V load) TDOPF_LAMBDA {
        part(to[bus]) = fused(load, scale, splat(fixed[bus][p_or_q]));
      };
      if (varies(In::kLoadP + p_or_q)) {
        fetch(job, job.input[In::kLoadP + p_or_q], scenarios, set_load);
      } else {
        for (int bus = 0; bus < plan_.buses; ++bus)
          part(demand[bus]) = splat(fixed_demand_[bus][p_or_q]);
      }
      if (varies(In::kStaticP + p_or_q)) {
        const auto subtract = [=, to = demand](int bus, V made) { part(to[bus]) -= made * scale; };
        fetch(job, job.input[In::kStaticP + p_or_q], scenarios, subtract);
      }
      for (int gen = 0; gen < plan_.gens; ++gen)
        part(demand[plan_.gen_bus[gen]]) -=
            only(units_[gen].running, input[In::kGenP + p_or_q][gen] * scale);
    };
    read(0, [](Pair& pair) TDOPF_LAMBDA -> V& { return pair.p; });
    read(1, [](Pair& pair) TDOPF_LAMBDA -> V& { return pair.q; });
  }

  // Lists the buses whose shunt differs from the anchor's in some lane.
  void read_shunts() {
    shunt_count_ = 0;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto more = [&](int i) {
        return (input[i][bus] - value_of(job.at_anchor[i], plan_.bus_row[bus])) * per_mva_;
      };
      Shunt& own = shunts_[shunt_count_];
      own = {{more(In::kShuntG), more(In::kShuntB)}, bus};
      if (any((own.more.p != 0) | (own.more.q != 0))) ++shunt_count_;
    }
  }

  const Plan plan_;
  const double per_mva_;
  const Anchor* anchor_ = nullptr;
  double (*const fixed_demand_)[2];  // by bus, P and Q from the inputs that the batch does not vary
  Unit* const units_;
  Mask roles_suit_{};       // what `assign_roles` last returned
  bool was_split_ = false;  // whether the last tile cut off any bus
  uint8_t* const holding_;  // at each unit's bus, a bit for each lane in which its voltage is held
  uint8_t* const cut_off_;  // by bus, a bit for each lane in which it is cut off
  Anchor::Run behind_[kLanes] = {};  // by lane, the buses that it cuts off
  Shunt* const shunts_;
  int shunt_count_ = 0;
};

}  // namespace
