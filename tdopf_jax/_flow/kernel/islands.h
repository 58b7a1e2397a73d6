// Finds which buses have a path of closed branches to a reference bus, in each lane of a tile.
//
// A bus with no such path is cut off. A scenario is split if it has such a bus, and islanded if
// that bus also has load, an injection or a running unit.
#pragma once

#include "transfer.h"

namespace {

// Returns the lanes in which a given set of buses has load, an injection or a running unit.
// `bits(bus)` has a bit for each lane in which the bus is in the set. The set is small, so the
// inputs are read straight from XLA's buffers.
template <class Bits>
Mask occupied(const Job& job, const TileScenarios& scenarios, Bits bits) {
  unsigned found = 0;
  const auto look = [&](int input, int row, unsigned lanes) {
    lanes &= ~found & kEveryLane;
    for (int lane = 0; lanes >> lane; ++lane) {
      const bool is_asked = lanes >> lane & 1;
      if (is_asked && peek(job, job.input[input], scenarios, lane, row) != 0) found |= 1u << lane;
    }
  };
  for (int gen = 0; gen < job.plan.gens; ++gen)
    look(In::kRunning, gen, bits(job.plan.gen_bus[gen]));
  for (int bus = 0; bus < job.plan.buses; ++bus) {
    const unsigned lanes = bits(bus) & kEveryLane;
    if (!lanes) continue;
    for (int input = In::kLoadP; input <= In::kStaticQ; ++input)
      look(input, job.plan.bus_row[bus], lanes);
  }
  return lanes_of(found);
}

// Writes the results of a scenario that is not solved: its status, no iterations and NaN.
void write_unsolved(const Job& job, int64_t scenario, int status) {
  for (int output = 0; output < Out::kCount; ++output) {
    const Result& result = job.result[output];
    const auto fill = [&](auto value) {
      auto* const first = static_cast<decltype(value)*>(result.data) + scenario * result.rows;
      for (int row = 0, rows = result.rows; row < rows; ++row) first[row] = value;
    };
    if (result.type == Type::kF64) fill(kNaN);
    if (result.type == Type::kF32) fill(float(kNaN));
    if (result.type == Type::kS32) fill(int32_t(output == Out::kStatus ? status : 0));
  }
}

class Islands {
 public:
  Islands(const Plan& plan, Arena& arena)
      : plan_(plan),
        slots_(plan.buses + 2 * int64_t(plan.entries)),
        linked_(arena.array<uint8_t>(slots_)),
        first_reference_(arena.array<V>(plan.buses)) {}

  // Returns the lanes in which some bus has no path to a reference.
  //
  // `linked` has a bit for each lane in each slot of the matrix. On the diagonal it says that a bus
  // reaches a reference, and elsewhere that two buses reach each other. Eliminating a bus links its
  // neighbours, just as it fills the matrix, so one pass in each direction settles every bus.
  TDOPF_PASS Mask search(const Column& in_service) {
    const Plan plan = plan_;
    uint8_t* __restrict const linked = linked_;
    memset(linked, 0, slots_);
    for (int bus = 0; bus < plan.buses; ++bus)
      if (plan.bus_type[bus] >= BusType::kReference) linked[bus] = 0xff;
    for (int row = 0; row < plan.branches; ++row) {
      if (plan.from_bus[row] == plan.to_bus[row]) continue;
      const uint8_t closed = lane_bits(in_service[row] != 0);
      linked[plan.from_to_slot[row]] |= closed;
      linked[plan.to_from_slot[row]] |= closed;
    }

    const uint8_t* const upper = linked + plan.buses;
    const int32_t* target = plan.update_target;
    for (int bus = 0; bus < plan.buses; ++bus) {
      const int begin = plan.entry_start[bus];
      const int end = plan.entry_start[bus + 1];
      const uint8_t supplied = linked[bus];
      for (int row = begin; row < end; ++row)
        for (int column = begin; column < end; ++column)
          linked[*target++] |= upper[row] & (row == column ? supplied : upper[column]);
    }
    unsigned cut_off = 0;
    for (int bus = plan.buses - 1; bus >= 0; --bus) {
      uint8_t& supplied = linked[bus];
      for (int entry = plan.entry_start[bus]; entry < plan.entry_start[bus + 1]; ++entry)
        supplied |= upper[entry] & linked[plan.entry_bus[entry]];
      cut_off |= ~supplied;
    }
    return lanes_of(cut_off);
  }

  // After a search, returns a bit for each lane in which the bus is cut off.
  TDOPF_INLINE unsigned cut_off(int bus) const { return ~unsigned(linked_[bus]); }

  // After a search, gives each bus the number of the first reference in its island. A bus that is
  // cut off gets the number of references.
  void label(V* island) const {
    const V none = splat(plan_.references);
    // Every bus but an island's last is linked to a later one. So the buses can first be labelled
    // with that last bus, and the labels then exchanged for references.
    const uint8_t* const upper = linked_ + plan_.buses;
    for (int bus = plan_.buses - 1; bus >= 0; --bus) {
      V last = splat(bus);
      for (int entry = plan_.entry_start[bus]; entry < plan_.entry_start[bus + 1]; ++entry)
        last = choose(lanes_of(upper[entry]), island[plan_.entry_bus[entry]], last);
      island[bus] = last;
      first_reference_[bus] = none;
    }
    for (int reference = plan_.references - 1; reference >= 0; --reference) {
      const V last = island[plan_.reference_bus[reference]];
      for (int lane = 0; lane < kLanes; ++lane) first_reference_[int(last[lane])][lane] = reference;
    }
    for (int bus = 0; bus < plan_.buses; ++bus)
      island[bus] = look_up(first_reference_, island[bus]);
  }

 private:
  const Plan plan_;
  const int64_t slots_;
  uint8_t* const linked_;
  V* const first_reference_;  // indexed by an island's last bus
};

}  // namespace
