// The description of one call of the kernel, after the handler has checked it. It is plain data,
// which the code for every instruction set shares.
//
// - A job is one call: a batch of scenarios on one network, to be solved or differentiated.
// - A row is a bus's, a unit's or a branch's position in the caller's Grid. The kernel numbers
//   buses and branches in its own order, and that number is the element's place.
// - A law is a thermal model. Its parameters are further inputs, with a value for each branch.
// - An anchor is a scenario that the whole batch lies near. The chord method solves the batch on
//   the factors of the anchor's Jacobian. See chord/anchor.h.
//
// lanes.h defines lanes and tiles.
#pragma once

#include <cstdint>

#include "generated/names.h"

namespace tdopf {

constexpr int kMostInputs = In::kCount + kMostParameters;
constexpr int kMostBatchAxes = 16;
// The most lanes that Newton's method uses, and the most that any method does. Threads are handed
// scenarios in multiples of these, so that only the last tile is partly empty.
constexpr int kNewtonTile = 4;
constexpr int kWidestTile = 8;

// Solve the power flow, push tangents forward through it, or pull cotangents back through it.
enum class Mode { kSolve, kPush, kPull };
// Reactive limits are ignored, or clamp a unit for good, or also let it return to voltage control.
enum class Limits { kNone, kClamp, kRelease };
// Whether the batch has an anchor. If the anchor's demand is known it is solved, and otherwise it
// stays at its starting point. See anchor.py.
enum class Anchoring { kNone, kAtStart, kSolved };
enum class Type { kAbsent, kF64, kF32, kBool, kS32 };

constexpr int kIdentityWords = 8;

// The network's connections and the pattern of its sparse LU factors, as plan.py makes them. Buses
// are numbered in the order of their elimination, and branches by the lower of their two buses.
//
// The matrix is made of 2x2 blocks, which are stored in numbered slots: first the diagonal by bus,
// then the upper entries, then the lower ones. An entry joins a bus to a later bus, and has one
// upper and one lower block.
struct Plan {
  int buses;
  int gens;
  int branches;
  int entries;
  int updates;
  int references;
  int border_entries;
  const int32_t* identity;  // a digest of all the rest

  const int32_t* bus_place;     // by row
  const int32_t* branch_place;  // by row
  const int32_t* bus_row;       // by place
  const int32_t* bus_type;
  const int32_t* gen_bus;
  const int32_t* reference_bus;

  // For each block in a reference bus's row of the matrix: which reference that is, the bus of
  // the block's column, and its slot. bordered_lu.h uses them.
  const int32_t* border_reference;
  const int32_t* border_bus;
  const int32_t* border_slot;

  // By branch: its buses, and the slots of the two blocks that join them.
  const int32_t* from_bus;
  const int32_t* to_bus;
  const int32_t* from_to_slot;
  const int32_t* to_from_slot;

  const int32_t* entry_start;  // each bus's first entry, and then the number of entries
  const int32_t* entry_bus;    // by entry, the later bus
  // Eliminating a bus multiplies each of its lower blocks by each of its upper ones. These are the
  // slots that the products are subtracted from, in that order.
  const int32_t* update_target;
};

// An input array, with the batch's axes first and the rows last.
struct Operand {
  Type type = Type::kAbsent;
  const void* data = nullptr;
  int rows = 0;                    // the axis's length, or 1 for a value that stands for every row
  const int32_t* place = nullptr;  // by row, or null if the kernel keeps the caller's order
  bool batched = false;            // whether it has separate values for several scenarios
  int64_t stride[kMostBatchAxes] = {};
};

// An output array, laid out as an Operand is. It is absent if the caller does not want it.
struct Result {
  Type type = Type::kAbsent;
  void* data = nullptr;
  int rows = 0;
  const int32_t* place = nullptr;
};

struct Job {
  Mode mode;
  Limits limits;
  int law;             // an index into EveryLaw
  bool heated;         // whether branch temperatures are unknowns
  bool drops_islands;  // whether the rest is solved when load or a unit is cut off
  bool governed;       // whether the units of a distributed slack stop at their active limits
  double base_mva;
  double epsilon;  // of the caller's floating-point type
  Plan plan;

  int batch_axes;
  int64_t batch[kMostBatchAxes];  // the length of each axis
  int64_t scenarios;              // their product

  Operand input[kMostInputs];
  Operand status;  // of the solve that is being differentiated
  // The seeds are the given tangents, indexed by In, or the given cotangents, indexed by Out.
  Operand seed[kMostInputs];
  // Results are indexed by Out, except that those of a pull are indexed by In.
  Result result[kMostInputs];

  // A bit for each input that vmap has mapped, even if over only one scenario.
  uint64_t varied;
  Anchoring anchoring;
  Operand at_anchor[kMostInputs];  // the anchor's inputs
  const int64_t* chosen;           // if not null, the only scenarios to work on
  // In a derivative, so many consecutive scenarios differ only in their seeds. One lane takes them
  // in turn, on one factorisation.
  int64_t directions = 1;
};

// Gives a worker its next range of scenarios. Returns false when there are none left.
using Claim = bool (*)(void* queue, int64_t* begin, int64_t* end);

// One thread's work on a job, by Newton's method or its derivatives. Each returns false if it ran
// out of memory.
bool work_portable(const Job& job, Claim claim, void* queue);
bool work_avx2(const Job& job, Claim claim, void* queue);

// An anchor's state, by row of the grid, in p.u., degrees and °C.
struct State {
  const double* vm;
  const double* va;
  const double* temperature;
  const double* side;  // by unit, as in reactive_limits.h
};

// A batch that varies the load has an anchor at each of several levels. At level n, the loads and
// generation that it varies are 1 + n * kLevelStep times their usual values.
constexpr double kLevelStep = 0.1;
constexpr int kLowestLevel = -8;
constexpr int kHighestLevel = 7;

// What the threads of the chord method share, besides the job.
struct Sharing {
  // Returns the anchor of a level, or null if it has none.
  const void* (*anchor)(void* store, int level);
  void* store;
  double usual_load;  // the total MW at level 0, or 0 if that is the only level
  uint8_t* solved;    // by scenario, set to 1 once the chord method has written its results
};

// The entry points of the chord method, as compiled for one instruction set.
struct Chord {
  // Makes an anchor and adds its size to `bytes`. Returns null if the state cannot serve as one.
  void* (*make_anchor)(const Job& job, const State& state, int64_t* bytes);
  void (*free_anchor)(void* anchor);
  void (*work)(const Job& job, const Sharing& sharing, Claim claim, void* queue);
};
extern const Chord chord_portable;
extern const Chord chord_avx2;
extern const Chord chord_avx512;

}  // namespace tdopf
