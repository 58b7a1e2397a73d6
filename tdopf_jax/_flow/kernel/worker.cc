// One thread's share of a job. Compiled once for each instruction set, as TDOPF_WORK.

#include "attempts.h"
#include "derivatives.h"

namespace {

thread_local Slab slab;

template <class Solver>
bool work_with(const Job& job, Claim claim, void* queue) {
  Arena arena(&slab);
  Solver solver(job, arena);
  if (arena.exhausted()) return false;
  Waiting next;
  for (int64_t begin, end; claim(queue, &begin, &end);) {
    for (int64_t scenario = begin; scenario < end; ++scenario) {
      next.add(job.chosen ? job.chosen[scenario] : scenario);
      if (next.ready(false)) solver.run(next.take(job));
    }
  }
  if (next.ready(true)) solver.run(next.take(job));
  solver.finish();
  return true;
}

template <class Law, class... Others>
bool work_on(Laws<Law, Others...>, int law, const Job& job, Claim claim, void* queue) {
  if (law == 0) {
    return job.mode == Mode::kSolve ? work_with<Attempts<Law>>(job, claim, queue)
                                    : work_with<Derivatives<Law>>(job, claim, queue);
  }
  if constexpr (sizeof...(Others) > 0) return work_on(Laws<Others...>{}, law - 1, job, claim, queue);
  return false;
}

}  // namespace

bool tdopf::TDOPF_WORK(const Job& job, Claim claim, void* queue) {
  return work_on(EveryLaw{}, job.law, job, claim, queue);
}
