// Decides which anchor (anchor.h) each scenario gets, and which scenarios share a tile.
//
// A scenario gets the anchor whose level of load is nearest to its own. A tile is as slow as its
// slowest lane, so an outage waits for others of the same severity, judged by the power that its
// branches carried. Scenarios that the chord method cannot take are left to Newton's method.
#pragma once

#include "results.h"

namespace {

template <class Law>
class Triage {
 public:
  Triage(const Job& job, const Sharing& sharing, Arena& arena)
      : job_(job), sharing_(sharing), tile_(job, arena), results_(job, tile_, arena) {}

  // Queues a scenario, and solves a tile if that fills one.
  void add(int64_t scenario) {
    const Ticket ticket{scenario};
    const TileScenarios alone(job_, &ticket, 1);
    // An outer loop gives a negative limit to the scenarios that it has finished with.
    if (peek(job_, job_.input[In::kMaxIterations], alone, 0, 0) < 0) {
      write_unsolved(job_, scenario, Status::kIterationLimit);
      sharing_.solved[scenario] = true;
      return;
    }
    int level = level_of(alone);
    // If that level has no anchor, the next one toward the usual load is tried.
    while (level != 0 && !anchor_at(level)) level += level < 0 ? 1 : -1;
    const Anchor* const anchor = anchor_at(level);
    if (!anchor) return;
    const Outage outage = outage_of(*anchor, alone);
    if (!outage.suits) return;
    const bool splits = outage.bridge >= 0;
    if (splits && !job_.drops_islands &&
        is_occupied(*anchor, anchor->behind[outage.bridge], alone)) {
      write_unsolved(job_, scenario, Status::kIslanded);
      sharing_.solved[scenario] = true;
      return;
    }
    const int severity = severity_of(outage.carried / anchor->mean_power_squared);
    Waiting& queue = levels_[level - kLowestLevel].queues[severity];
    queue.add(scenario, outage.bridge, splits);
    if (queue.fills_tile()) solve(*anchor, queue.take(job_));
  }

  // Solves the scenarios that are still waiting. Those of one level now share tiles, whatever their
  // severity.
  void finish() {
    for (Level& level : levels_) {
      Waiting rest;
      for (Waiting& queue : level.queues) {
        if (queue.has_any()) {
          const TileScenarios few = queue.take(job_);
          rest.add(few, ~Mask{}, few.note);
        }
        if (rest.fills_tile()) solve(*level.anchor, rest.take(job_));
      }
      if (rest.has_any()) solve(*level.anchor, rest.take(job_));
    }
  }

 private:
  static constexpr int kInService = In::kCount + Law::kInService;
  static constexpr int kSeverities = 5;
  static constexpr int kMostOpened = 16;  // branches that one scenario may open

  struct Level {
    const Anchor* anchor = nullptr;
    bool is_known = false;  // whether the store has been asked for the anchor
    Waiting queues[kSeverities];
  };

  // `ratio` is the power squared that the opened branches carried, over that of the mean branch.
  static int severity_of(double ratio) {
    constexpr double kBounds[kSeverities - 1] = {0.01, 0.1, 0.7, 3};
    int severity = 0;
    for (const double bound : kBounds) severity += ratio > bound;
    return severity;
  }

  const Anchor* anchor_at(int number) {
    Level& level = levels_[number - kLowestLevel];
    if (!level.is_known)
      level.anchor = static_cast<const Anchor*>(sharing_.anchor(sharing_.store, number));
    level.is_known = true;
    return level.anchor;
  }

  // The level whose total load is nearest to a scenario's.
  TDOPF_PASS int level_of(const TileScenarios& alone) const {
    if (sharing_.usual_load == 0) return 0;
    const Operand& operand = job_.input[In::kLoadP];
    const double total = with_data(operand, [&](auto* data) {
      const auto* const loads = data + offset_of(job_, operand, alone, 0);
      // Separate partial sums need not wait for each other.
      constexpr int kChains = 16;
      double sums[kChains] = {};
      double sum = 0;
      int row = 0;
      for (; row + kChains <= operand.rows; row += kChains)
        for (int i = 0; i < kChains; ++i) sums[i] += loads[row + i];
      for (; row < operand.rows; ++row) sum += loads[row];
      for (int width = kChains / 2; width; width /= 2)
        for (int i = 0; i < width; ++i) sums[i] += sums[i + width];
      return sum + sums[0];
    });
    const double steps = (total / sharing_.usual_load - 1) * (1 / kLevelStep);
    if (steps > kHighestLevel) return kHighestLevel;
    if (steps > kLowestLevel) return int(steps - kLowestLevel + 0.5) + kLowestLevel;
    return kLowestLevel;
  }

  // How a scenario's open branches differ from the anchor's.
  struct Outage {
    bool suits = true;   // whether the chord method can take it
    int bridge = -1;     // the opened branch that splits the network, if there is one
    double carried = 0;  // the sum of the opened branches' `power_squared` in the anchor
  };

  // Finds a scenario's outage. The chord method takes one that splits the network only if its sole
  // change is to open a bridge, and the network has one reference.
  Outage outage_of(const Anchor& anchor, const TileScenarios& alone) const {
    Outage found;
    if (!(job_.varied >> kInService & 1)) return found;
    uint64_t labels[kMostOpened];
    int opened = 0;
    int changes = 0;
    found.suits = each_difference(job_, kInService, alone, 0, [&](int row) {
      const int64_t branch = job_.plan.branch_place[row];
      ++changes;
      if (found.bridge >= 0) return false;
      // Closing a branch that the anchor has open could bring its dead buses back.
      const bool closes = anchor.coefficients[Law::kCoefficients * branch + Law::kClosed] == 0;
      if (closes) return !anchor.has_dead;
      found.carried += anchor.power_squared[branch];

      // Gaussian elimination on the bits leaves 0 if this label is an XOR of earlier ones.
      uint64_t label = anchor.cycle_label[branch];
      for (int i = 0; i < opened; ++i) {
        const uint64_t reduced = label ^ labels[i];
        if (reduced < label) label = reduced;
      }
      if (label == 0) {
        found.bridge = branch;
        return changes == 1 && job_.plan.references == 1;
      }
      if (opened == kMostOpened) return false;
      labels[opened++] = label;
      return true;
    });
    return found;
  }

  // Whether any of the buses in `run` has load, an injection or a running unit.
  bool is_occupied(const Anchor& anchor, Anchor::Run run, const TileScenarios& alone) const {
    const auto has = [&](int input, int row) {
      return peek(job_, job_.input[input], alone, 0, row) != 0;
    };
    for (int i = 0; i < run.count; ++i) {
      const int bus = anchor.tree_order[run.first + i];
      for (int input = In::kLoadP; input <= In::kStaticQ; ++input)
        if (has(input, job_.plan.bus_row[bus])) return true;
      const int group = bus / kGroup;
      for (int place = anchor.gen_start[group]; place < anchor.gen_start[group + 1]; ++place) {
        const int gen = anchor.gens_by_group[place];
        if (job_.plan.gen_bus[gen] == bus && has(In::kRunning, gen)) return true;
      }
    }
    return false;
  }

  void solve(const Anchor& anchor, const TileScenarios& scenarios) {
    const Mask solved = tile_.solve(anchor, scenarios);
    if (any(solved)) results_.write_all(anchor, scenarios, solved);
    for (int lane = 0; lane < scenarios.filled; ++lane)
      sharing_.solved[scenarios.number[lane]] = solved[lane] != 0;
  }

  const Job& job_;
  const Sharing sharing_;
  Iteration<Law> tile_;
  ResultWriter<Law> results_;
  Level levels_[kHighestLevel - kLowestLevel + 1];
};

}  // namespace
