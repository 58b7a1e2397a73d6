// One call's work, as the handler has checked it. Plain data, shared by every instruction set.
#pragma once

#include <cstdint>

#include "generated/names.h"

namespace tdopf {

constexpr int kMostInputs = In::kCount + kMostParameters;
constexpr int kMostBatchAxes = 16;
// Lanes are handed to threads in multiples of this, so that only the last tile is part empty.
constexpr int kWidestTile = 4;

enum class Mode { kSolve, kPush, kPull };
enum class Limits { kNone, kClamp, kRelease };
enum class Type { kAbsent, kF64, kF32, kBool, kS32 };

// See plan.py. Buses are numbered in the order of their elimination, and branches to suit.
struct Plan {
  int buses, gens, branches, entries, updates, references, border_entries;
  const int32_t *bus_place, *branch_place, *bus_row;  // from a row of the grid, and back
  const int32_t *bus_type, *gen_bus;
  const int32_t *reference_bus, *border_reference, *border_bus, *border_slot;
  const int32_t *from_bus, *to_bus, *from_to_slot, *to_from_slot;
  const int32_t *entry_start, *entry_bus, *update_target;
};

struct Operand {
  Type type = Type::kAbsent;
  const void* data = nullptr;
  int rows = 0;          // the axis's length, or 1 for a value that stands for every row
  const int32_t* place = nullptr;  // of each row, unless it keeps its own
  bool batched = false;  // whether lanes differ in it
  int64_t stride[kMostBatchAxes] = {};
};

struct Result {
  Type type = Type::kAbsent;
  void* data = nullptr;
  int rows = 0;
  const int32_t* place = nullptr;
};

// Seeds and results are numbered as In or as Out, whichever side of the solve they are on.
struct Job {
  Mode mode;
  Limits limits;
  int law;
  bool heated, drops_islands;
  double base_mva, epsilon;
  Plan plan;
  int batch_axes;
  int64_t batch[kMostBatchAxes], lanes;
  Operand input[kMostInputs], status, seed[kMostInputs];
  Result result[kMostInputs];
};

// Gives a worker its next lanes, or false when there are none left.
using Claim = bool (*)(void* queue, int64_t* begin, int64_t* end);

// Each returns false if it ran out of memory.
bool work_portable(const Job& job, Claim claim, void* queue);
bool work_avx2(const Job& job, Claim claim, void* queue);

}  // namespace tdopf
