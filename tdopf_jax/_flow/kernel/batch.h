// How a job is shared out: first to the chord method, and what that leaves to Newton's.
#pragma once

#include <vector>

#include "anchor_store.h"
#include "threads.h"

namespace tdopf {

// This many buses times lanes take about as long as waking a thread.
constexpr int64_t kWorthAThread = 1024, kChordWorthAThread = 2 * kWorthAThread;

// What the chord method leaves takes several times as many steps.
constexpr int64_t kHardness = 6;

// `worth` is the number of threads that the work would pay for.
inline bool share_tiles(ffi::ThreadPool& pool, int64_t count, int64_t tile, int64_t worth, Queue::Work work) {
  const int64_t threads = std::max<int64_t>(1, std::min(pool.num_threads(), worth));
  return share_out(pool, count, (count / (64 * threads * tile) + 1) * tile, threads, std::move(work));
}

inline bool by_newton(const Job& job, int64_t count, ffi::ThreadPool& pool) {
  const int64_t effort = count * job.plan.buses * (job.chosen ? kHardness : 1);
  const int64_t worth = std::min(effort / kWorthAThread, (count + kNewtonTile - 1) / kNewtonTile);
  const auto work = TDOPF_PICK(work_avx2, work_portable);
  return share_tiles(pool, count, kNewtonTile, worth,
                     [&](Claim claim, void* queue) { work(job, claim, queue); });
}

inline const Chord& chord_here() {
#if defined(TDOPF_HAS_AVX2)
  if (may_use_avx512()) return chord_avx512;
#endif
  return TDOPF_PICK(chord_avx2, chord_portable);
}

// Returns the scenarios that it did not solve.
inline std::vector<int64_t> by_chord(const Job& job, Anchors& anchors, ffi::ThreadPool& pool) {
  std::vector<uint8_t> solved(job.lanes);
  const Sharing sharing{[](void* own, int level) { return static_cast<Anchors*>(own)->at(level); },
                        &anchors, anchors.usual_load(), solved.data()};
  const int64_t worth =
      std::min(job.lanes * job.plan.buses / kChordWorthAThread, job.lanes / kWidestTile);
  share_tiles(pool, job.lanes, kWidestTile, worth,
              [&](Claim claim, void* queue) { chord_here().work(job, sharing, claim, queue); });
  std::vector<int64_t> left;
  for (int64_t scenario = 0; scenario < job.lanes; ++scenario)
    if (!solved[scenario]) left.push_back(scenario);
  return left;
}

// A solve that accepts its start only asks what is cut off.
inline bool takes_steps(const Job& job) {
  const Operand& tolerance = job.input[In::kTolerance];
  return job.varied >> In::kTolerance & 1 || std::isfinite(numbers_of(tolerance)[0]);
}

// Returns false if it ran out of memory.
inline bool run(Job& job, ffi::ThreadPool& pool) {
  if (job.anchoring == Anchoring::kNone || !takes_steps(job)) return by_newton(job, job.lanes, pool);
  Anchors anchors(job, chord_here(), TDOPF_PICK(work_avx2, work_portable));
  if (!anchors.at(0)) return by_newton(job, job.lanes, pool);
  const std::vector<int64_t> left = by_chord(job, anchors, pool);
  job.chosen = left.data();
  return left.empty() || by_newton(job, left.size(), pool);
}

}  // namespace tdopf
