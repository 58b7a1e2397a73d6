// Which scenarios leave a bus with no path to a reference.
#pragma once

#include "transfer.h"

namespace {

class Islands {
 public:
  Islands(const Job& job, const Operand& in_service, Arena& arena)
      : job_(job),
        varies_(in_service.batched),
        slots_(job.plan.buses + 2 * int64_t(job.plan.entries)),
        linked_(arena.array<uint8_t>(slots_)) {
    in_service_.attach(in_service, arena);
  }

  Mask find(const Position& at) {
    if (known_) return cut_off_;
    known_ = !varies_;
    in_service_.read(job_, at);
    const unsigned bits = search(job_.plan, linked_);
    for (int lane = 0; lane < kLanes; ++lane) cut_off_[lane] = -int64_t(bits >> lane & 1);
    return cut_off_;
  }

 private:
  // `linked` has a bit for each lane, by slot: on the diagonal for a bus that reaches a reference,
  // and elsewhere for two buses that reach each other. Eliminating a bus links its neighbours,
  // just as it fills the matrix, so one pass each way settles it.
  TDOPF_PASS unsigned search(const Plan plan, uint8_t* __restrict linked) const {
    memset(linked, 0, slots_);
    for (int bus = 0; bus < plan.buses; ++bus)
      if (plan.bus_type[bus] >= BusType::kReference) linked[bus] = 0xff;
    for (int row = 0; row < plan.branches; ++row) {
      if (plan.from_bus[row] == plan.to_bus[row]) continue;
      const uint8_t closed = lane_bits(in_service_[row] != 0);
      linked[plan.from_to_slot[row]] |= closed;
      linked[plan.to_from_slot[row]] |= closed;
    }

    const uint8_t* const upper = linked + plan.buses;
    const int32_t* target = plan.update_target;
    for (int turn = 0; turn < plan.buses; ++turn) {
      const int begin = plan.entry_start[turn], end = plan.entry_start[turn + 1];
      const uint8_t supplied = linked[plan.order[turn]];
      for (int row = begin; row < end; ++row)
        for (int column = begin; column < end; ++column)
          linked[*target++] |= upper[row] & (row == column ? supplied : upper[column]);
    }
    unsigned cut_off = 0;
    for (int turn = plan.buses - 1; turn >= 0; --turn) {
      uint8_t& supplied = linked[plan.order[turn]];
      for (int entry = plan.entry_start[turn]; entry < plan.entry_start[turn + 1]; ++entry)
        supplied |= upper[entry] & linked[plan.entry_bus[entry]];
      cut_off |= ~supplied;
    }
    return cut_off;
  }

  const Job& job_;
  const bool varies_;
  const int64_t slots_;
  uint8_t* const linked_;
  Column in_service_;
  Mask cut_off_{};
  bool known_ = false;
};

}  // namespace
