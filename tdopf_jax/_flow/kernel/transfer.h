// Between XLA's buffers, which have a scenario's rows together, and lanes.
#pragma once

#include "job.h"
#include "lanes.h"

namespace {

using namespace tdopf;

struct Ticket {
  int64_t scenario;
  double note;  // for whoever takes it up
  bool split;   // whether some buses are cut off
};

// The scenarios in one tile. Spare lanes repeat the last one.
struct Position {
  Position(const Job& job, const Ticket* tickets, int filled) : filled(filled) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Ticket& ticket = tickets[lane < filled ? lane : filled - 1];
      note[lane] = ticket.note, split[lane] = -int64_t(ticket.split);
      int64_t rest = scenario[lane] = ticket.scenario;
      for (int axis = job.batch_axes - 1; axis > 0; --axis) {
        index[lane][axis] = rest % job.batch[axis];
        rest /= job.batch[axis];
      }
      index[lane][0] = rest;
    }
  }

  int filled;
  V note{};
  Mask split{};
  int64_t scenario[kLanes];
  int64_t index[kLanes][kMostBatchAxes];
};

// Scenarios that wait for enough others to fill a tile.
class Waiting {
 public:
  void add(int64_t scenario, double note = 0, bool split = false) {
    tickets_[count_++] = {scenario, note, split};
  }

  void add(const Position& at, Mask chosen, V note = V{}) {
    for (int lane = 0; lane < at.filled; ++lane)
      if (chosen[lane]) add(at.scenario[lane], note[lane], at.split[lane]);
  }

  bool ready(bool last) const { return count_ >= (last ? 1 : kLanes); }

  Position take(const Job& job) {
    const Position at(job, tickets_, count_ < kLanes ? count_ : kLanes);
    count_ -= at.filled;
    for (int i = 0; i < count_; ++i) tickets_[i] = tickets_[kLanes + i];
    return at;
  }

 private:
  Ticket tickets_[2 * kLanes];
  int count_ = 0;
};

// Each lane's own entry of a table.
TDOPF_INLINE V look_up(const V* table, V row) {
  V found{};
  for (int lane = 0; lane < kLanes; ++lane) found[lane] = table[int(row[lane])][lane];
  return found;
}

template <class Use>
TDOPF_INLINE auto with_data(const Operand& operand, Use use) {
  switch (operand.type) {
    case Type::kF64: return use(static_cast<const double*>(operand.data));
    case Type::kF32: return use(static_cast<const float*>(operand.data));
    case Type::kS32: return use(static_cast<const int32_t*>(operand.data));
    default: return use(static_cast<const uint8_t*>(operand.data));
  }
}

TDOPF_INLINE int64_t offset_of(const Job& job, const Operand& operand, const Position& at, int lane) {
  int64_t offset = 0;
  for (int axis = 0; axis < job.batch_axes; ++axis)
    offset += at.index[lane][axis] * operand.stride[axis];
  return offset;
}

// One value of an operand, by its row of the grid.
TDOPF_INLINE double value_of(const Operand& operand, int row, int64_t offset = 0) {
  const int64_t place = offset + (operand.rows > 1 ? row : 0);
  return with_data(operand, [place](auto* data) { return double(data[place]); });
}

TDOPF_INLINE double peek(const Job& job, const Operand& operand, const Position& at, int lane,
                         int row) {
  return value_of(operand, row, offset_of(job, operand, at, lane));
}

TDOPF_INLINE int placed(const int32_t* place, int row) { return place ? place[row] : row; }

template <class T, class Store>
TDOPF_PASS void gather(const T* data, const int64_t* offset, int rows, const int32_t* place,
                       Store store) {
  const T* from[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) from[lane] = data + offset[lane];
  int row = 0;
  if constexpr (sizeof(T) == sizeof(double)) {
    for (; row + kLanes <= rows; row += kLanes) {
      V square[kLanes];
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) memcpy(square + lane, from[lane] + row, sizeof(V));
      transpose(square);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) store(placed(place, row + i), square[i]);
    }
  }
  for (; row < rows; ++row) {
    V value{};
#pragma GCC unroll 8
    for (int lane = 0; lane < kLanes; ++lane) value[lane] = double(from[lane][row]);
    store(placed(place, row), value);
  }
}

// Calls store(place, values) for each row of an operand.
template <class Store>
void fetch(const Job& job, const Operand& operand, const Position& at, Store store) {
  int64_t offset[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) offset[lane] = offset_of(job, operand, at, lane);
  with_data(operand, [&](auto* data) { gather(data, offset, operand.rows, operand.place, store); });
}

// An operand's values for the current tile. One that is absent reads as 0.
class Column {
 public:
  void attach(const Operand& operand, Arena& arena) {
    operand_ = &operand;
    row_mask_ = operand.rows > 1 ? -1 : 0;
    if (operand.rows) values_ = arena.array<V>(operand.rows);
  }

  void read(const Job& job, const Position& at) {
    if (!operand_->rows || (loaded_ && !operand_->batched)) return;
    loaded_ = true;
    fetch(job, *operand_, at, [values = values_](int row, V value) { values[row] = value; });
  }

  // Reads again, and marks the rows in which some lane has changed.
  void read_changes(const Job& job, const Position& at, uint8_t* changed, int rows) {
    if (rows == 0) return;
    fetch(job, *operand_, at, [changed, values = values_](int row, V value) {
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
  int row_mask_ = 0;
  bool loaded_ = false;
};

// One branch's entries in consecutive columns, indexed as the generated code expects.
struct Across {
  TDOPF_INLINE V operator[](int column) const { return columns[column][row]; }
  const Column* columns;
  int row;
};

template <class T, class Source>
TDOPF_INLINE void scatter(const Result& result, const Position& at, Mask valid, V otherwise,
                          Source source) {
  const int64_t rows = result.rows;
  const int32_t* const place = result.place;
  T* to[kLanes];
  // Spare lanes hold the last lane's values, so they may share its place.
  for (int lane = 0; lane < kLanes; ++lane)
    to[lane] = static_cast<T*>(result.data) + at.scenario[lane] * rows;
  int row = 0;
  if constexpr (sizeof(T) == sizeof(double)) {
    for (; row + kLanes <= rows; row += kLanes) {
      V square[kLanes];
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i)
        square[i] = choose(valid, source(placed(place, row + i)), otherwise);
      transpose(square);
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) memcpy(to[lane] + row, square + lane, sizeof(V));
    }
  }
  for (; row < rows; ++row) {
    const V value = choose(valid, source(placed(place, row)), otherwise);
#pragma GCC unroll 8
    for (int lane = 0; lane < kLanes; ++lane) to[lane][row] = T(value[lane]);
  }
}

// Stores source(row) in the valid lanes of a result, if it is wanted.
template <class Source>
TDOPF_INLINE void write(const Result& result, const Position& at, Mask valid, V otherwise,
                        Source source) {
  if (result.type == Type::kF64) scatter<double>(result, at, valid, otherwise, source);
  if (result.type == Type::kF32) scatter<float>(result, at, valid, otherwise, source);
}

TDOPF_INLINE void write_count(const Result& result, const Position& at, V count) {
  if (result.type != Type::kS32) return;
  for (int lane = 0; lane < at.filled; ++lane)
    static_cast<int32_t*>(result.data)[at.scenario[lane]] = int32_t(count[lane]);
}

}  // namespace
