// One thread's share of a job. Compiled once for each instruction set, as TDOPF_WORK.

#include "attempts.h"
#include "derivatives.h"

namespace {

template <class Solver>
bool work_with(const Job& job, Claim claim, void* queue) {
  Arena arena;
  Solver solver(job, arena);
  if (arena.exhausted()) return false;
  Waiting next;
  for (int64_t begin, end; claim(queue, &begin, &end);) {
    for (int64_t scenario = begin; scenario < end; ++scenario) {
      next.add(scenario);
      if (next.ready(false)) solver.run(next.take(job));
    }
  }
  if (next.ready(true)) solver.run(next.take(job));
  solver.finish();
  return true;
}

template <class Law>
bool work_on(const Job& job, Claim claim, void* queue) {
  bool same_branches = true;
  for (int i = 0; i < Law::kParameters; ++i) same_branches &= !job.input[In::kCount + i].batched;
  if (job.mode == Mode::kSolve) {
    return same_branches ? work_with<Attempts<Law, double>>(job, claim, queue)
                         : work_with<Attempts<Law, V>>(job, claim, queue);
  }
  return same_branches ? work_with<Derivatives<Law, double>>(job, claim, queue)
                       : work_with<Derivatives<Law, V>>(job, claim, queue);
}

}  // namespace

bool tdopf::TDOPF_WORK(const Job& job, Claim claim, void* queue) {
  return job.law == 0 ? work_on<RatedRise>(job, claim, queue) : work_on<Ieee738>(job, claim, queue);
}
