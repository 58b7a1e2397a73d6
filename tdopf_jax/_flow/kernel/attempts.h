// Decides which attempts of Newton's method each scenario gets, and which scenarios share a tile.
//
// As in newton.py there are up to three attempts. The first solves power and heat together. If it
// diverges, the second starts again with the resistances fixed, which is called cold. The third
// couples the heat again from that solution, and if it alone fails the cause is thermal runaway.
// The first may begin with units clamped. They may be why it diverges, so such a scenario gets the
// other attempts even if it is not heated. The third keeps the second's, if it can release them.
//
// The attempts are first made in mixed precision. Where that may be why they fail, they are all
// made again in double precision.
//
// A tile is as slow as its slowest lane, so an islanded scenario never takes a lane. Scenarios that
// leave buses out, and those that need more attempts, wait for tiles of their own kind.
#pragma once

#include "islands.h"
#include "newton.h"

namespace {

template <class Law>
class Attempts {
 public:
  Attempts(const Job& job, Arena& arena)
      : job_(job),
        newton_(job, arena),
        islands_(job.plan, arena),
        branches_vary_(job.input[kInService].batched) {
    in_service_.attach(job.input[kInService], arena);
  }

  // Sorts a tile's scenarios into the queues, and solves any tile that this fills.
  void run(TileScenarios scenarios) {
    if (!searched_ || branches_vary_) {
      in_service_.read(job_, scenarios);
      split_lanes_ = islands_.search(in_service_);
      searched_ = true;
    }
    scenarios.split = split_lanes_;
    whole_.add(scenarios, ~scenarios.split);
    if (any(scenarios.split)) {
      const auto cut_off = [&](int bus) { return islands_.cut_off(bus); };
      const Mask islanded = job_.drops_islands ? Mask{} : occupied(job_, scenarios, cut_off);
      split_.add(scenarios, scenarios.split & ~islanded);
      for (int lane = 0; lane < scenarios.filled; ++lane)
        if (islanded[lane]) write_unsolved(job_, scenarios.number[lane], Status::kIslanded);
    }
    drain(/*no_more=*/false);
  }

  // Solves the scenarios that are still waiting.
  void finish() { drain(/*no_more=*/true); }

 private:
  static constexpr int kInService = In::kCount + Law::kInService;

  // Solves the full tiles in the queues. If `no_more` scenarios will come, it solves the rest too.
  void drain(bool no_more) {
    if (whole_.is_ready(no_more)) try_first(whole_.take(job_));
    if (diverged_.fills_tile()) try_again(diverged_.take(job_));
    if (split_.is_ready(no_more)) try_first(split_.take(job_));
    while (diverged_.is_ready(no_more)) try_again(diverged_.take(job_));
    if (exact_.is_ready(no_more)) try_exactly(exact_.take(job_));
  }

  // The first attempt, in mixed precision.
  void try_first(const TileScenarios& scenarios) {
    newton_.load(scenarios);
    const V refusal = newton_.refusal(scenarios);
    Outcome outcome = newton_.iterate(refusal == 0, Precision::kMixed);
    outcome.status = choose(refusal == 0, outcome.status, refusal);
    diverged_.add(scenarios, needs_again(outcome) & ~outcome.needs_exact, outcome.iterations);
    record(scenarios, outcome);
  }

  // The second and third attempts, in mixed precision.
  void try_again(const TileScenarios& scenarios) {
    newton_.load(scenarios);
    const Outcome first = {splat(Status::kDiverged), /*iterations=*/scenarios.note, Mask{}};
    record(scenarios, cold_then_hot(first, Precision::kMixed));
  }

  // All three attempts, in double precision.
  void try_exactly(const TileScenarios& scenarios) {
    newton_.load(scenarios);
    Outcome first = newton_.iterate(~Mask{}, Precision::kExact);
    first.iterations += scenarios.note;
    record(scenarios, cold_then_hot(first, Precision::kExact));
  }

  // The lanes that diverged with temperatures among the unknowns.
  Mask diverged_hot(const Outcome& outcome) const {
    return job_.heated ? outcome.status == double(Status::kDiverged) : Mask{};
  }

  // The lanes that get the second attempt, after this `first` one.
  Mask needs_again(const Outcome& first) const {
    const Mask diverged = first.status == double(Status::kDiverged);
    return job_.heated ? diverged : diverged & newton_.began_clamped();
  }

  // Makes the second and third attempts where the `first` diverged. Returns the outcome of all
  // three.
  Outcome cold_then_hot(const Outcome& first, Precision precision) {
    const Mask lanes = needs_again(first);
    if (!any(lanes)) return first;
    newton_.prepare_branches(0.0);
    newton_.unclamp(lanes);
    newton_.start(lanes);
    const Outcome cold = newton_.iterate(lanes, precision, kColdTolerance);
    newton_.prepare_branches(1.0);
    const Mask solves_cold = cold.status == double(Status::kConverged);
    if (job_.limits == Limits::kRelease)
      newton_.forget_switches(solves_cold);
    else
      newton_.unclamp(solves_cold);
    const Outcome hot = newton_.iterate(solves_cold, precision);
    const V status = choose(diverged_hot(hot), splat(Status::kThermalRunaway), hot.status);
    const V iterations = first.iterations + cold.iterations + hot.iterations;
    return {choose(solves_cold, status, first.status), iterations,
            cold.needs_exact | hot.needs_exact};
  }

  // Writes a tile's results, and queues the scenarios that need double precision. Any later attempt
  // writes over these results.
  void record(const TileScenarios& scenarios, const Outcome& outcome) {
    newton_.write_solution(scenarios, outcome.status == double(Status::kConverged));
    write_count(job_.result[Out::kStatus], scenarios, outcome.status);
    write_count(job_.result[Out::kIterations], scenarios, outcome.iterations);
    exact_.add(scenarios, outcome.needs_exact, outcome.iterations);
    if (exact_.fills_tile()) try_exactly(exact_.take(job_));
  }

  const Job& job_;
  Newton<Law> newton_;
  Islands islands_;
  Column in_service_;
  const bool branches_vary_;
  bool searched_ = false;
  Mask split_lanes_{};
  Waiting whole_;     // for a first attempt, with every bus connected
  Waiting split_;     // for a first attempt, with some buses cut off
  Waiting diverged_;  // for the second and third attempts
  Waiting exact_;     // for double precision
};

}  // namespace
