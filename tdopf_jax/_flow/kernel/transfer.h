// Moves numbers between XLA's buffers and a tile. A buffer keeps each scenario's rows together,
// whereas a tile has one V for each row, with a scenario in each lane.
//
// lanes.h defines lanes and tiles, and job.h defines rows and places.
#pragma once

#include "job.h"
#include "lanes.h"

namespace {

using namespace tdopf;

// A scenario that is waiting for a lane.
struct Ticket {
  int64_t scenario;
  // A number that goes with it to its solver. For Newton's method it is the steps taken in earlier
  // attempts. For the chord method it is the open branch that splits the network.
  double note;
  bool split;  // whether some buses are cut off
};

// Which scenarios a tile holds. If there are too few, the spare lanes repeat the last one.
struct TileScenarios {
  TileScenarios(const Job& job, const Ticket* tickets, int filled) : filled(filled) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Ticket& ticket = tickets[lane < filled ? lane : filled - 1];
      note[lane] = ticket.note;
      split[lane] = -int64_t(ticket.split);
      number[lane] = ticket.scenario;
      int64_t rest = ticket.scenario;
      for (int axis = job.batch_axes - 1; axis > 0; --axis) {
        index[lane][axis] = rest % job.batch[axis];
        rest /= job.batch[axis];
      }
      index[lane][0] = rest;
    }
  }

  // The tile of the scenarios that come `count` after these in the batch.
  TileScenarios later(const Job& job, int64_t count) const {
    Ticket tickets[kLanes] = {};
    for (int lane = 0; lane < filled; ++lane) tickets[lane].scenario = number[lane] + count;
    return TileScenarios(job, tickets, filled);
  }

  int filled;  // the number of lanes that are not spare
  V note{};
  Mask split{};
  int64_t number[kLanes];                 // each scenario's, counted through the whole batch
  int64_t index[kLanes][kMostBatchAxes];  // its position along each axis of the batch
};

// Scenarios that wait for enough others to fill a tile.
class Waiting {
 public:
  void add(int64_t scenario, double note = 0, bool split = false) {
    tickets_[count_++] = {scenario, note, split};
  }

  // Adds the scenarios in the `chosen` lanes of a tile.
  void add(const TileScenarios& scenarios, Mask chosen, V note = V{}) {
    for (int lane = 0; lane < scenarios.filled; ++lane)
      if (chosen[lane]) add(scenarios.number[lane], note[lane], scenarios.split[lane]);
  }

  bool fills_tile() const { return count_ >= kLanes; }
  bool has_any() const { return count_ >= 1; }

  // Whether a tile should be taken. When no more scenarios will come, it need not be full.
  bool is_ready(bool no_more) const { return no_more ? has_any() : fills_tile(); }

  // Removes the scenarios that have waited longest, up to a full tile.
  TileScenarios take(const Job& job) {
    const TileScenarios scenarios(job, tickets_, count_ < kLanes ? count_ : kLanes);
    count_ -= scenarios.filled;
    for (int i = 0; i < count_; ++i) tickets_[i] = tickets_[kLanes + i];
    return scenarios;
  }

 private:
  Ticket tickets_[2 * kLanes];
  int count_ = 0;
};

// Reads a table at a different row in each lane.
TDOPF_INLINE V look_up(const V* table, V row) {
  V found{};
  for (int lane = 0; lane < kLanes; ++lane) found[lane] = table[int(row[lane])][lane];
  return found;
}

// Calls `use` with a pointer of the right type to an operand's data.
template <class Use>
TDOPF_INLINE auto with_data(const Operand& operand, Use use) {
  switch (operand.type) {
    case Type::kF64: return use(static_cast<const double*>(operand.data));
    case Type::kF32: return use(static_cast<const float*>(operand.data));
    case Type::kS32: return use(static_cast<const int32_t*>(operand.data));
    default: return use(static_cast<const uint8_t*>(operand.data));
  }
}

// Where the rows of a lane's scenario start in an operand's data.
TDOPF_INLINE int64_t offset_of(const Job& job, const Operand& operand,
                               const TileScenarios& scenarios, int lane) {
  int64_t offset = 0;
  for (int axis = 0; axis < job.batch_axes; ++axis)
    offset += scenarios.index[lane][axis] * operand.stride[axis];
  return offset;
}

// One value of an operand, by its row of the grid.
TDOPF_INLINE double value_of(const Operand& operand, int row, int64_t offset = 0) {
  const int64_t place = offset + (operand.rows > 1 ? row : 0);
  return with_data(operand, [place](auto* data) { return double(data[place]); });
}

// One value of an operand, for one lane's scenario and one row of the grid.
TDOPF_INLINE double peek(const Job& job, const Operand& operand, const TileScenarios& scenarios,
                         int lane, int row) {
  return value_of(operand, row, offset_of(job, operand, scenarios, lane));
}

TDOPF_INLINE int placed(const int32_t* place, int row) { return place ? place[row] : row; }

// Calls store(place, values) for each row, where `offset` has the start of each lane's rows.
template <class T, class Store>
TDOPF_PASS void gather(const T* data, const int64_t* offset, int rows, const int32_t* place,
                       Store store) {
  const T* from[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) from[lane] = data + offset[lane];
  int row = 0;
  // Doubles are read kLanes rows at a time, and transposed in registers.
  if constexpr (sizeof(T) == sizeof(double)) {
    for (; row + kLanes <= rows; row += kLanes) {
      V block[kLanes];
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) memcpy(block + lane, from[lane] + row, sizeof(V));
      transpose(block);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) store(placed(place, row + i), block[i]);
    }
  }
  for (; row < rows; ++row) {
    V value{};
#pragma GCC unroll 8
    for (int lane = 0; lane < kLanes; ++lane) value[lane] = double(from[lane][row]);
    store(placed(place, row), value);
  }
}

// Calls store(place, values) for each row of an operand, with the values of a tile's scenarios.
template <class Store>
void fetch(const Job& job, const Operand& operand, const TileScenarios& scenarios, Store store) {
  int64_t offset[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) offset[lane] = offset_of(job, operand, scenarios, lane);
  with_data(operand, [&](auto* data) { gather(data, offset, operand.rows, operand.place, store); });
}

// One operand's values for the current tile, indexed by place. An absent operand reads as 0.
class Column {
 public:
  void attach(const Operand& operand, Arena& arena) {
    operand_ = &operand;
    row_mask_ = operand.rows > 1 ? -1 : 0;
    if (operand.rows) values_ = arena.array<V>(operand.rows);
  }

  void read(const Job& job, const TileScenarios& scenarios) {
    if (!operand_->rows || (loaded_ && !operand_->batched)) return;
    loaded_ = true;
    fetch(job, *operand_, scenarios, [values = values_](int row, V value) { values[row] = value; });
  }

  // Reads the next tile, and marks in `changed` the places at which some lane has a new value.
  void read_changes(const Job& job, const TileScenarios& scenarios, uint8_t* changed, int rows) {
    if (rows == 0) return;
    fetch(job, *operand_, scenarios, [changed, values = values_](int row, V value) {
      changed[row] |= lane_bits((Mask)value != (Mask)values[row]);
      values[row] = value;
    });
    if (operand_->rows == 1 && changed[0]) memset(changed, 1, rows);
  }

  TDOPF_INLINE V operator[](int row) const { return values_[row & row_mask_]; }

  // Whether it is 0 in every scenario of the job. It must have been read.
  bool always_zero() const {
    Mask other{};
    for (int row = 0; row < operand_->rows; ++row) other |= values_[row] != 0;
    return !operand_->batched && !any(other);
  }

 private:
  const Operand* operand_ = nullptr;
  V zero_{};
  V* values_ = &zero_;
  int row_mask_ = 0;  // 0 if one value stands for every row, and otherwise all ones
  bool loaded_ = false;
};

// One branch's values in consecutive Columns, indexed as the generated code expects.
struct BranchValues {
  TDOPF_INLINE V operator[](int column) const { return columns[column][row]; }
  const Column* columns;
  int row;
};

// The inverse of `gather`, for a result whose numbers have the type T. See `write`.
template <class T, class Source>
TDOPF_INLINE void scatter(const Result& result, const TileScenarios& scenarios, Mask valid,
                          V otherwise, Source source) {
  const int64_t rows = result.rows;
  const int32_t* const place = result.place;
  T* to[kLanes];
  // Spare lanes have the same values as the last real one, so they may write over its rows.
  for (int lane = 0; lane < kLanes; ++lane)
    to[lane] = static_cast<T*>(result.data) + scenarios.number[lane] * rows;
  int row = 0;
  if constexpr (sizeof(T) == sizeof(double)) {
    for (; row + kLanes <= rows; row += kLanes) {
      V block[kLanes];
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i)
        block[i] = choose(valid, source(placed(place, row + i)), otherwise);
      transpose(block);
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) memcpy(to[lane] + row, block + lane, sizeof(V));
    }
  }
  for (; row < rows; ++row) {
    const V value = choose(valid, source(placed(place, row)), otherwise);
#pragma GCC unroll 8
    for (int lane = 0; lane < kLanes; ++lane) to[lane][row] = T(value[lane]);
  }
}

// Writes a result, if the caller wants it. Each row gets source(place) in the `valid` lanes, and
// `otherwise` in the rest.
template <class Source>
TDOPF_INLINE void write(const Result& result, const TileScenarios& scenarios, Mask valid,
                        V otherwise, Source source) {
  if (result.type == Type::kF64) scatter<double>(result, scenarios, valid, otherwise, source);
  if (result.type == Type::kF32) scatter<float>(result, scenarios, valid, otherwise, source);
}

// Writes a result that is one integer for each scenario, if the caller wants it.
TDOPF_INLINE void write_count(const Result& result, const TileScenarios& scenarios, V count) {
  if (result.type != Type::kS32) return;
  for (int lane = 0; lane < scenarios.filled; ++lane)
    static_cast<int32_t*>(result.data)[scenarios.number[lane]] = int32_t(count[lane]);
}

}  // namespace
