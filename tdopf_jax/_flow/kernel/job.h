// One call's work, as the handler has checked it. Plain data, shared by every instruction set.
#pragma once

#include <cstdint>

#include "generated/names.h"

namespace tdopf {

constexpr int kMostInputs = In::kCount + kMostParameters;
constexpr int kMostBatchAxes = 16;
// Lanes are handed to threads in multiples of these, so that only the last tile is part empty.
constexpr int kNewtonTile = 4, kWidestTile = 8;

enum class Mode { kSolve, kPush, kPull };
enum class Limits { kNone, kClamp, kRelease };
// Whether the batch has an anchor, and whether enough is known of that to solve it. See anchor.py.
enum class Anchoring { kNone, kAtStart, kSolved };
enum class Type { kAbsent, kF64, kF32, kBool, kS32 };

constexpr int kIdentityWords = 8;

// See plan.py. Buses are numbered in the order of their elimination, and branches to suit.
struct Plan {
  int buses, gens, branches, entries, updates, references, border_entries;
  const int32_t* identity;  // a digest of all the rest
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
  bool heated, drops_islands, governed;
  double base_mva, epsilon;
  Plan plan;
  int batch_axes;
  int64_t batch[kMostBatchAxes], lanes;
  Operand input[kMostInputs], status, seed[kMostInputs];
  Result result[kMostInputs];
  // The inputs that vmap has mapped, even over one scenario: a bit for each.
  uint64_t varied;
  Anchoring anchoring;
  Operand at_anchor[kMostInputs];
  const int64_t* chosen;  // if not null, the only scenarios to work on
};

// Gives a worker its next lanes, or false when there are none left.
using Claim = bool (*)(void* queue, int64_t* begin, int64_t* end);

// Each returns false if it ran out of memory.
bool work_portable(const Job& job, Claim claim, void* queue);
bool work_avx2(const Job& job, Claim claim, void* queue);

// An anchor's state, by row of the grid, in p.u., degrees and °C.
struct State {
  const double *vm, *va, *temperature;
};

// What the chord method is given besides the job.
struct Sharing {
  // The anchor whose load is so many steps from the usual, or null if there is none.
  const void* (*anchor)(void* store, int level);
  void* store;
  double usual_load;  // 0 if there is only one level
  uint8_t* solved;    // by scenario, to be set
};
constexpr double kLevelStep = 0.1;
constexpr int kLowestLevel = -8, kHighestLevel = 7;

// The chord method in one instruction set.
struct Chord {
  // Returns null if the state is of no use, and sets the bytes that the anchor takes.
  void* (*make_anchor)(const Job& job, const State& state, int64_t* bytes);
  void (*free_anchor)(void* anchor);
  void (*work)(const Job& job, const Sharing& sharing, Claim claim, void* queue);
};
extern const Chord chord_portable, chord_avx2, chord_avx512;

}  // namespace tdopf
