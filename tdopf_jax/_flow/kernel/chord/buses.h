// A tile's buses and units: what they draw, who holds a voltage, and who takes the imbalance.
#pragma once

#include "../islands.h"
#include "anchor.h"

namespace {

class Buses {
 public:
  struct Unit {
    Mask running, holds_voltage, is_slack;
    V share;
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
      if (reads_whole(i)) input[i].attach(job.input[i], arena);
    if (arena.exhausted()) return;
    memset(cut_off_, 0, plan_.buses);
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto fixed = [&](int i) { return varies(i) ? 0 : value_of(job.input[i], plan_.bus_row[bus]); };
      for (int side = 0; side < 2; ++side)
        fixed_demand_[bus][side] = (fixed(In::kLoadP + side) - fixed(In::kStaticP + side)) * per_mva_;
    }
    may_distribute = varies(In::kParticipation);
    for (int gen = 0; gen < plan_.gens; ++gen) may_distribute |= value_of(job.at_anchor[In::kParticipation], gen) != 0;
  }

  bool varies(int i) const { return job.varied >> i & 1; }
  bool has_own_start() const { return varies(In::kStartVm) || varies(In::kStartVa); }
  bool shunts_vary() const { return varies(In::kShuntG) || varies(In::kShuntB); }

  // Returns the lanes that the anchor suits. One that is split has its open bridge as its note.
  Mask load(const Anchor& anchor, const Position& at) {
    each_cut_off([&](int bus, unsigned) { cut_off_[bus] = 0; });
    const bool has_same_roles = anchor_ == &anchor && !roles_vary() && !was_split_ && !any(at.split);
    anchor_ = &anchor, was_split_ = any(at.split);
    for (int lane = 0; lane < kLanes; ++lane)
      behind_[lane] = at.split[lane] ? anchor.behind[int(at.note[lane])] : Anchor::Run{};
    each_cut_off([&](int bus, unsigned lane) { cut_off_[bus] |= lane; });
    for (int i = In::kGenP; i < In::kCount; ++i)
      if (reads_whole(i)) input[i].read(job, at);
    if (!has_same_roles) roles_suit_ = assign_roles();
    Mask suits = roles_suit_ & start();
    read_demand(at);
    // At 0 volts and with no demand, a bus has no mismatch.
    each_cut_off([&](int bus, unsigned lane) {
      V* const values[] = {&voltage[bus].p, &voltage[bus].q, &demand[bus].p, &demand[bus].q};
      for (V* value : values) *value = only(~lanes_of(lane), *value);
    });
    if (shunts_vary()) read_shunts();
    if (anchor.has_dead && !job.drops_islands)
      suits &= ~occupied(job, at, [&](int bus) { return anchor.is_dead[bus] ? ~0u : 0u; });
    return suits;
  }

  const Unit& role(int gen) const { return units_[gen]; }

  V vm(int gen) const {
    const Pair& v = voltage[plan_.gen_bus[gen]];
    return square_root(fused(v.p, v.p, v.q * v.q));
  }

  void hold_voltage(int gen, Mask lanes, Mask holds) {
    const int bus = plan_.gen_bus[gen];
    units_[gen].holds_voltage = (units_[gen].holds_voltage & ~lanes) | (holds & lanes);
    holding_[bus] = (holding_[bus] & ~lane_bits(lanes)) | lane_bits(holds & lanes);
    if (!any(holds)) return;
    const V scale = choose(holds, input[In::kGenV][gen] / vm(gen), splat(1.0));
    voltage[bus].p *= scale, voltage[bus].q *= scale;
  }

  // The lanes in which a unit's bus has let go of a voltage that the anchor holds.
  TDOPF_INLINE unsigned freed(int bus) const {
    const bool is_held = !anchor_->is_free(bus, 1) && !anchor_->is_dead[bus] && plan_.bus_type[bus] != BusType::kIsolated;
    return is_held ? ~holding_[bus] & ((1u << kLanes) - 1) : 0;
  }

  SingleMask unknown(int bus) const {
    const unsigned live = ~cut_off_[bus];
    return pair_mask(lanes_of(anchor_->is_free(bus, 0) ? live : 0), lanes_of(anchor_->is_free(bus, 1) ? live : live & freed(bus)));
  }

  // Calls note(bus, the lane's bit) for the buses that the tile has cut off, and the anchor has not.
  template <class Note>
  void each_cut_off(Note note) const {
    for (int lane = 0; lane < kLanes; ++lane)
      for (int i = 0; i < behind_[lane].count; ++i) note(anchor_->tree_order[behind_[lane].first + i], 1u << lane);
  }

  template <class Note>
  void each_bus(Note note) const {
    each_cut_off(note);
    for (int gen = 0; gen < plan_.gens; ++gen) note(plan_.gen_bus[gen], freed(plan_.gen_bus[gen]));
    for (int i = 0; i < shunt_count_; ++i)
      note(shunts_[i].bus, lane_bits((shunts_[i].more.p != 0) | (shunts_[i].more.q != 0)));
  }

  template <class Add>
  void each_block(Add add) const {
    for (int i = 0; i < shunt_count_; ++i) {
      const double vm = anchor_->polar[shunts_[i].bus].vm, twice = 2 * vm * vm;
      add(shunts_[i].bus, {Pair{}, {shunts_[i].more.p * twice, shunts_[i].more.q * -twice}});
    }
  }

  // Of the shunts that are not the anchor's.
  void add_shunt_currents(Pair* current) const {
    for (int i = 0; i < shunt_count_; ++i) current[shunts_[i].bus] = product(shunts_[i].more, voltage[shunts_[i].bus]);
  }

  const Job& job;
  Column input[In::kCount];
  Pair *const voltage, *const demand;
  bool may_distribute = false;
  Mask distributes{};

 private:
  struct Shunt {
    Pair more;  // than the anchor's admittance
    int32_t bus;
  };

  bool roles_vary() const {
    return job.limits != Limits::kNone || varies(In::kRunning) || varies(In::kHoldsVoltage) ||
           varies(In::kIsSlack) || varies(In::kParticipation);
  }

  bool reads_whole(int i) const {
    if (i == In::kShuntG || i == In::kShuntB) return shunts_vary();
    if (i == In::kStartVm || i == In::kStartVa) return has_own_start();
    if (i == In::kQLow || i == In::kQHigh) return job.limits != Limits::kNone;
    if (i == In::kPLow || i == In::kPHigh) return job.governed;
    return i == In::kStartTemperature ? varies(i) : i != In::kVm && i != In::kVa;
  }

  TDOPF_PASS Mask assign_roles() {
    Mask suits = ~Mask{};
    V total{}, slacks{};
    for (int gen = 0; gen < plan_.gens; ++gen) holding_[plan_.gen_bus[gen]] = 0;
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const Mask live = anchor_->is_dead[bus] ? Mask{} : ~lanes_of(cut_off_[bus]), running = input[In::kRunning][gen] != 0;
      const V participation = only(running, input[In::kParticipation][gen]);
      const Unit& unit = units_[gen] = {running & live, (input[In::kHoldsVoltage][gen] != 0) & live,
                                        (input[In::kIsSlack][gen] != 0) & live, only(live, participation)};
      suits &= is_finite(participation) & (participation >= 0);
      if (anchor_->is_free(bus, 1)) suits &= ~unit.holds_voltage;
      holding_[bus] |= lane_bits(unit.holds_voltage);
      total += unit.share, slacks += only(unit.is_slack, splat(1.0));
    }
    distributes = total > 0;
    const V scale = only(distributes, 1.0 / total);
    for (int gen = 0; may_distribute && gen < plan_.gens; ++gen) units_[gen].share *= scale, units_[gen].is_slack &= ~distributes;
    const Mask is_single = ~distributes & (slacks == double(plan_.references));
    return suits & (plan_.references == 1 ? distributes | is_single : is_single);
  }

  // Returns the lanes whose voltages are valid.
  TDOPF_PASS Mask start() {
    Mask valid = ~Mask{};
    for (int bus = 0; !has_own_start() && bus < plan_.buses; ++bus)
      voltage[bus] = {spread<V>(anchor_->state[bus].re), spread<V>(anchor_->state[bus].im)};
    for (int bus = 0; has_own_start() && bus < plan_.buses; ++bus) {
      const Anchor::Polar& usual = anchor_->polar[bus];
      const auto given = [&](int i, int unknown, double otherwise) TDOPF_LAMBDA {
        const V own = input[i][bus];
        return anchor_->is_free(bus, unknown) ? choose(own == own, own, splat(otherwise)) : splat(otherwise);
      };
      const V vm = given(In::kStartVm, 1, usual.vm), radians = given(In::kStartVa, 0, usual.va) * kDegree;
      V cos_sin[2];
      phasor(&radians, cos_sin);
      voltage[bus] = {vm * cos_sin[0], vm * cos_sin[1]};
      if (!anchor_->is_dead[bus]) valid &= vm > 0;
    }
    for (int gen = 0; varies(In::kGenV) && gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const V set_point = input[In::kGenV][gen];
      const V scale = choose(units_[gen].holds_voltage, set_point * (1 / anchor_->polar[bus].vm), splat(1.0));
      voltage[bus].p *= scale, voltage[bus].q *= scale, valid &= scale > 0;
    }
    for (int gen = 0; !varies(In::kGenV) && varies(In::kHoldsVoltage) && gen < plan_.gens; ++gen) {
      const int bus = plan_.gen_bus[gen];
      const Mask moves = units_[gen].holds_voltage & (input[In::kGenV][gen] != anchor_->polar[bus].vm);
      if (any(moves)) hold_voltage(gen, moves, moves), valid &= ~moves | (input[In::kGenV][gen] > 0);
    }
    return valid;
  }

  TDOPF_PASS void read_demand(const Position& at) {
    const auto read = [&](int side, auto part) {
      const V scale = splat(per_mva_);
      const auto set = [=, to = demand, fixed = fixed_demand_](int bus, V load) TDOPF_LAMBDA {
        part(to[bus]) = fused(load, scale, splat(fixed[bus][side]));
      };
      if (varies(In::kLoadP + side)) fetch(job, job.input[In::kLoadP + side], at, set);
      else for (int bus = 0; bus < plan_.buses; ++bus) part(demand[bus]) = splat(fixed_demand_[bus][side]);
      if (varies(In::kStaticP + side))
        fetch(job, job.input[In::kStaticP + side], at, [=, to = demand](int bus, V made) { part(to[bus]) -= made * scale; });
      for (int gen = 0; gen < plan_.gens; ++gen)
        part(demand[plan_.gen_bus[gen]]) -= only(units_[gen].running, input[In::kGenP + side][gen] * scale);
    };
    read(0, [](Pair& pair) TDOPF_LAMBDA -> V& { return pair.p; });
    read(1, [](Pair& pair) TDOPF_LAMBDA -> V& { return pair.q; });
  }

  void read_shunts() {
    shunt_count_ = 0;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto more = [&](int i) { return (input[i][bus] - value_of(job.at_anchor[i], plan_.bus_row[bus])) * per_mva_; };
      const Shunt& own = shunts_[shunt_count_] = {{more(In::kShuntG), more(In::kShuntB)}, bus};
      shunt_count_ += any((own.more.p != 0) | (own.more.q != 0));
    }
  }

  const Plan plan_;
  const double per_mva_;
  const Anchor* anchor_ = nullptr;
  double (*const fixed_demand_)[2];  // from the inputs that the batch does not vary
  Unit* const units_;
  Mask roles_suit_{};
  bool was_split_ = false;
  uint8_t* const holding_;  // at each unit's bus, a bit for each lane in which its voltage is held
  uint8_t* const cut_off_;  // by bus, in the same way
  Anchor::Run behind_[kLanes] = {};
  Shunt* const shunts_;
  int shunt_count_ = 0;
};

}  // namespace
