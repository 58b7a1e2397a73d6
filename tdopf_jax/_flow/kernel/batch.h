// Runs a job's batch of scenarios on XLA's threads. If the batch has an anchor, the chord method
// goes first, and Newton's method solves the scenarios that it leaves. job.h defines the terms.
#pragma once

#include <vector>

#include "anchor_store.h"
#include "threads.h"

namespace tdopf {

// Work is measured as buses times scenarios. This much takes about as long as waking a thread.
constexpr int64_t kWorthAThread = 1024;
constexpr int64_t kChordWorthAThread = 2 * kWorthAThread;

// The scenarios that the chord method leaves take several times as many steps as the others, so
// they count as this many times the work.
constexpr int64_t kHardness = 6;

// Shares `count` scenarios among at most `useful_threads`, in chunks of whole tiles. Returns
// whether they were all claimed.
inline bool share_tiles(ffi::ThreadPool& pool, int64_t count, int64_t tile, int64_t useful_threads,
                        Queue::Work work) {
  constexpr int64_t kChunksPerThread = 64;
  const int64_t threads = std::max<int64_t>(1, std::min(pool.num_threads(), useful_threads));
  const int64_t tiles_per_chunk = count / (kChunksPerThread * threads * tile) + 1;
  return share_out(pool, count, tiles_per_chunk * tile, threads, std::move(work));
}

// Runs Newton's method, or its derivatives, on `count` scenarios. Returns false if memory ran out.
inline bool by_newton(const Job& job, int64_t count, ffi::ThreadPool& pool) {
  const int64_t effort = count * job.plan.buses * (job.chosen ? kHardness : job.directions);
  const int64_t tiles = (count + kNewtonTile - 1) / kNewtonTile;
  const int64_t useful_threads = std::min(effort / kWorthAThread, tiles);
  const auto work = TDOPF_PICK(work_avx2, work_portable);
  return share_tiles(pool, count, kNewtonTile, useful_threads,
                     [&](Claim claim, void* queue) { work(job, claim, queue); });
}

// The chord method in the widest instruction set that this CPU may use.
inline const Chord& widest_chord() {
#if defined(TDOPF_HAS_AVX2)
  if (may_use_avx512()) return chord_avx512;
#endif
  return TDOPF_PICK(chord_avx2, chord_portable);
}

// Runs the chord method on the whole batch, and returns the scenarios that it did not solve.
inline std::vector<int64_t> by_chord(const Job& job, Anchors& anchors, ffi::ThreadPool& pool) {
  std::vector<uint8_t> solved(job.scenarios);
  const auto anchor_at = [](void* store, int level) {
    return static_cast<Anchors*>(store)->at(level);
  };
  const Sharing sharing{anchor_at, &anchors, anchors.usual_load(), solved.data()};
  const int64_t useful_threads =
      std::min(job.scenarios * job.plan.buses / kChordWorthAThread, job.scenarios / kWidestTile);
  share_tiles(pool, job.scenarios, kWidestTile, useful_threads,
              [&](Claim claim, void* queue) { widest_chord().work(job, sharing, claim, queue); });
  std::vector<int64_t> unsolved;
  for (int64_t scenario = 0; scenario < job.scenarios; ++scenario)
    if (!solved[scenario]) unsolved.push_back(scenario);
  return unsolved;
}

// A solve with an infinite tolerance accepts its start, and serves only to find what is cut off.
inline bool takes_steps(const Job& job) {
  const Operand& tolerance = job.input[In::kTolerance];
  const bool tolerance_varies = job.varied >> In::kTolerance & 1;
  return tolerance_varies || std::isfinite(numbers_of(tolerance)[0]);
}

// How many consecutive scenarios of a derivative have the same inputs, as under a `vmap` over
// tangents within one over scenarios. Enough are left apart to give every thread a full tile.
inline int64_t directions_of(const Job& job, int64_t threads) {
  int64_t directions = 1;
  for (int axis = job.batch_axes - 1; axis > 0; --axis) {
    const auto varies = [axis](const Operand& input) { return input.stride[axis] != 0; };
    if (std::any_of(std::begin(job.input), std::end(job.input), varies)) break;
    if (job.scenarios < directions * job.batch[axis] * threads * kNewtonTile) break;
    directions *= job.batch[axis];
  }
  return directions;
}

// Does the whole job. Returns false if it ran out of memory.
inline bool run(Job& job, ffi::ThreadPool& pool) {
  if (job.mode != Mode::kSolve) {
    job.directions = directions_of(job, pool.num_threads());
    return by_newton(job, job.scenarios / job.directions, pool);
  }
  if (job.anchoring == Anchoring::kNone || !takes_steps(job))
    return by_newton(job, job.scenarios, pool);
  Anchors anchors(job, widest_chord(), TDOPF_PICK(work_avx2, work_portable));
  if (!anchors.at(0)) return by_newton(job, job.scenarios, pool);
  const std::vector<int64_t> unsolved = by_chord(job, anchors, pool);
  job.chosen = unsolved.data();
  return unsolved.empty() || by_newton(job, unsolved.size(), pool);
}

}  // namespace tdopf
