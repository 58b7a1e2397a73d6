// Which anchor each scenario gets, and which scenarios share a tile.
//
// A tile is as slow as its slowest lane, so outages wait for others of their own severity.
#pragma once

#include "results.h"

namespace {

template <class Law>
class Triage {
 public:
  Triage(const Job& job, const Sharing& sharing, Arena& arena)
      : job_(job), sharing_(sharing), tile_(job, arena), results_(job, tile_, arena) {}

  void add(int64_t scenario) {
    const Ticket ticket{scenario};
    const Position alone(job_, &ticket, 1);
    int level = level_of(alone);
    while (level && !anchor_at(level)) level += level < 0 ? 1 : -1;
    const Anchor* const anchor = anchor_at(level);
    const int severity = anchor ? severity_of(*anchor, alone) : kUnsuited;
    if (severity == kUnsuited) return;
    Waiting& queue = levels_[level - kLowestLevel].queues[severity];
    queue.add(scenario);
    if (queue.ready(false)) solve(*anchor, queue.take(job_));
  }

  void finish() {
    for (Level& level : levels_) {
      Waiting rest;
      for (Waiting& queue : level.queues) {
        if (queue.ready(true)) rest.add(queue.take(job_), ~Mask{});
        if (rest.ready(false)) solve(*level.anchor, rest.take(job_));
      }
      if (rest.ready(true)) solve(*level.anchor, rest.take(job_));
    }
  }

 private:
  static constexpr int kInService = In::kCount + Law::kInService;
  static constexpr int kSeverities = 4, kUnsuited = -1, kMostOpened = 16;

  struct Level {
    const Anchor* anchor = nullptr;
    bool is_known = false;
    Waiting queues[kSeverities];
  };

  const Anchor* anchor_at(int number) {
    Level& level = levels_[number - kLowestLevel];
    if (!level.is_known) level.anchor = static_cast<const Anchor*>(sharing_.anchor(sharing_.store, number));
    return level.is_known = true, level.anchor;
  }

  TDOPF_PASS int level_of(const Position& alone) const {
    if (sharing_.usual_load == 0) return 0;
    const Operand& operand = job_.input[In::kLoadP];
    const double total = with_data(operand, [&](auto* data) {
      const auto* const loads = data + offset_of(job_, operand, alone, 0);
      constexpr int kChains = 16;
      double sums[kChains] = {}, sum = 0;
      int row = 0;
      for (; row + kChains <= operand.rows; row += kChains)
        for (int i = 0; i < kChains; ++i) sums[i] += loads[row + i];
      for (; row < operand.rows; ++row) sum += loads[row];
      for (int width = kChains / 2; width; width /= 2)
        for (int i = 0; i < width; ++i) sums[i] += sums[i + width];
      return sum + sums[0];
    });
    const double steps = (total / sharing_.usual_load - 1) * (1 / kLevelStep);
    return steps > kHighestLevel ? kHighestLevel : steps > kLowestLevel ? int(steps - kLowestLevel + 0.5) + kLowestLevel : kLowestLevel;
  }

  // By the power that the opened branches carried. Whatever cuts the network is unsuited.
  int severity_of(const Anchor& anchor, const Position& alone) const {
    if (!(job_.varied >> kInService & 1)) return 0;
    uint64_t labels[kMostOpened];
    int opened = 0;
    double carried = 0;
    const bool stays_whole = each_difference(job_, kInService, alone, 0, [&](int row) {
      const int64_t branch = job_.plan.branch_place[row];
      if (anchor.coefficients[Law::kCoefficients * branch + Law::kClosed] == 0) return !anchor.has_dead;
      uint64_t label = anchor.cycle_label[branch];
      for (int i = 0; i < opened; ++i) label = (label ^ labels[i]) < label ? label ^ labels[i] : label;
      if (!label || opened == kMostOpened) return false;
      return labels[opened++] = label, carried += anchor.current[branch], true;
    });
    if (!stays_whole) return kUnsuited;
    const double ratio = carried / anchor.mean_current;
    return (ratio > 0.1) + (ratio > 0.7) + (ratio > 3);
  }

  void solve(const Anchor& anchor, const Position& at) {
    const Mask solved = tile_.solve(anchor, at);
    if (any(solved)) results_.write_all(anchor, at, solved);
    for (int lane = 0; lane < at.filled; ++lane) sharing_.solved[at.scenario[lane]] = solved[lane] != 0;
  }

  const Job& job_;
  const Sharing sharing_;
  Iteration<Law> tile_;
  Results<Law> results_;
  Level levels_[kHighestLevel - kLowestLevel + 1];
};

}  // namespace
