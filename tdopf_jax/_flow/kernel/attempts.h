// Which attempts each scenario gets, and which scenarios share a tile for them.
//
// newton.py's attempts are first made in mixed precision. Where that may be why they fail, they are
// made again exactly. A tile is as slow as its slowest lane, so an islanded scenario never takes
// a lane. Those that leave buses out, and those that need more attempts, go in tiles of their own.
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

  void run(Position at) {
    if (!searched_ || branches_vary_) {
      in_service_.read(job_, at);
      split_lanes_ = islands_.search(in_service_), searched_ = true;
    }
    at.split = split_lanes_;
    whole_.add(at, ~at.split);
    if (any(at.split)) {
      const auto cut_off = [&](int bus) { return islands_.cut_off(bus); };
      const Mask islanded = job_.drops_islands ? Mask{} : occupied(job_, at, cut_off);
      split_.add(at, at.split & ~islanded);
      for (int lane = 0; lane < at.filled; ++lane)
        if (islanded[lane]) write_islanded(job_, at.scenario[lane]);
    }
    drain(false);
  }

  void finish() { drain(true); }

 private:
  static constexpr int kInService = In::kCount + Law::kInService;

  void drain(bool last) {
    if (whole_.ready(last)) try_first(whole_.take(job_));
    if (hard_.ready(false)) try_again(hard_.take(job_));
    if (split_.ready(last)) try_first(split_.take(job_));
    while (hard_.ready(last)) try_again(hard_.take(job_));
    if (retried_.ready(last)) try_exactly(retried_.take(job_));
  }

  void try_first(const Position& at) {
    newton_.load(at);
    const V refusal = newton_.refusal(at);
    Outcome outcome = newton_.iterate(refusal == 0, Precision::kMixed, From::kStart);
    outcome.status = choose(refusal == 0, outcome.status, refusal);
    hard_.add(at, diverged_hot(outcome) & ~outcome.retried, outcome.iterations);
    settle(at, outcome);
  }

  void try_again(const Position& at) {
    newton_.load(at);
    settle(at, cold_then_hot({splat(Status::kDiverged), at.note, Mask{}}, Precision::kMixed));
  }

  void try_exactly(const Position& at) {
    newton_.load(at);
    Outcome first = newton_.iterate(~Mask{}, Precision::kExact, From::kStart);
    first.iterations += at.note;
    settle(at, cold_then_hot(first, Precision::kExact));
  }

  Mask diverged_hot(const Outcome& outcome) const {
    return job_.heated ? outcome.status == double(Status::kDiverged) : Mask{};
  }

  // The second and third attempts.
  Outcome cold_then_hot(const Outcome& first, Precision precision) {
    const Mask lanes = diverged_hot(first);
    if (!any(lanes)) return first;
    newton_.prepare_branches(0.0);
    newton_.unclamp(lanes);
    newton_.start(lanes);
    const Outcome cold = newton_.iterate(lanes, precision, From::kHere);
    newton_.prepare_branches(1.0);
    const Mask solves_cold = cold.status == double(Status::kConverged);
    newton_.unclamp(solves_cold);
    const Outcome hot = newton_.iterate(solves_cold, precision, From::kHere);
    const V status = choose(diverged_hot(hot), splat(Status::kThermalRunaway), hot.status);
    return {choose(solves_cold, status, first.status),
            first.iterations + cold.iterations + hot.iterations, cold.retried | hot.retried};
  }

  // A later attempt writes over this.
  void settle(const Position& at, const Outcome& outcome) {
    newton_.write_solution(at, outcome.status == double(Status::kConverged));
    write_count(job_.result[Out::kStatus], at, outcome.status);
    write_count(job_.result[Out::kIterations], at, outcome.iterations);
    retried_.add(at, outcome.retried, outcome.iterations);
    if (retried_.ready(false)) try_exactly(retried_.take(job_));
  }

  const Job& job_;
  Newton<Law> newton_;
  Islands islands_;
  Column in_service_;
  const bool branches_vary_;
  bool searched_ = false;
  Mask split_lanes_{};
  Waiting whole_, split_, hard_, retried_;
};

}  // namespace
