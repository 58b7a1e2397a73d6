// One thread's share of a job, by Newton's method or its derivatives. This file is compiled once
// for each instruction set, with TDOPF_WORK as the name of its entry point.

#include "attempts.h"
#include "derivatives.h"

namespace {

thread_local Slab slab;

// Claims scenarios and gives them to the solver a tile at a time. Returns false if memory ran out.
template <class Solver>
bool work_with(const Job& job, Claim claim, void* queue) {
  Arena arena(&slab);
  Solver solver(job, arena);
  if (arena.exhausted()) return false;
  Waiting waiting;
  int64_t begin;
  int64_t end;
  while (claim(queue, &begin, &end)) {
    for (int64_t item = begin; item < end; ++item) {
      waiting.add(job.chosen ? job.chosen[item] : item * job.directions);
      if (waiting.fills_tile()) solver.run(waiting.take(job));
    }
  }
  if (waiting.has_any()) solver.run(waiting.take(job));
  solver.finish();
  return true;
}

// Picks the solver that was compiled for the thermal law at index `law` of the list.
template <class Law, class... Others>
bool work_on(Laws<Law, Others...>, int law, const Job& job, Claim claim, void* queue) {
  if (law == 0) {
    if (job.mode == Mode::kSolve) return work_with<Attempts<Law>>(job, claim, queue);
    return work_with<Derivatives<Law>>(job, claim, queue);
  }
  if constexpr (sizeof...(Others) > 0)
    return work_on(Laws<Others...>{}, law - 1, job, claim, queue);
  return false;
}

}  // namespace

bool tdopf::TDOPF_WORK(const Job& job, Claim claim, void* queue) {
  return work_on(EveryLaw{}, job.law, job, claim, queue);
}
