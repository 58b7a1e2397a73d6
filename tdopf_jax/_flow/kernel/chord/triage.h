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
    const Outage outage = anchor ? outage_of(*anchor, alone) : Outage{false};
    if (!outage.suits) return;
    const bool splits = outage.bridge >= 0;
    if (splits && !job_.drops_islands && strands(*anchor, anchor->behind[outage.bridge], alone))
      return write_islanded(job_, scenario), void(sharing_.solved[scenario] = true);
    const double ratio = outage.carried / anchor->mean_current;
    Waiting& queue = levels_[level - kLowestLevel].queues[(ratio > 0.01) + (ratio > 0.1) + (ratio > 0.7) + (ratio > 3)];
    queue.add(scenario, outage.bridge, splits);
    if (queue.ready(false)) solve(*anchor, queue.take(job_));
  }

  void finish() {
    for (Level& level : levels_) {
      Waiting rest;
      for (Waiting& queue : level.queues) {
        if (queue.ready(true)) {
          const Position few = queue.take(job_);
          rest.add(few, ~Mask{}, few.note);
        }
        if (rest.ready(false)) solve(*level.anchor, rest.take(job_));
      }
      if (rest.ready(true)) solve(*level.anchor, rest.take(job_));
    }
  }

 private:
  static constexpr int kInService = In::kCount + Law::kInService;
  static constexpr int kSeverities = 5, kMostOpened = 16;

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

  struct Outage {
    bool suits = true;
    int bridge = -1;
    double carried = 0;  // by the opened branches, as the anchor's `current`
  };

  // Only a bridge that opens alone may cut the network.
  Outage outage_of(const Anchor& anchor, const Position& alone) const {
    Outage found;
    if (!(job_.varied >> kInService & 1)) return found;
    uint64_t labels[kMostOpened];
    int opened = 0, changes = 0;
    found.suits = each_difference(job_, kInService, alone, 0, [&](int row) {
      const int64_t branch = job_.plan.branch_place[row];
      if (changes++ && found.bridge >= 0) return false;
      if (anchor.coefficients[Law::kCoefficients * branch + Law::kClosed] == 0) return !anchor.has_dead;
      found.carried += anchor.current[branch];
      uint64_t label = anchor.cycle_label[branch];
      for (int i = 0; i < opened; ++i) label = (label ^ labels[i]) < label ? label ^ labels[i] : label;
      if (!label) return found.bridge = branch, changes == 1 && job_.plan.references == 1;
      return opened < kMostOpened && (labels[opened++] = label);
    });
    return found;
  }

  // Whether these buses have load, an injection or a running unit.
  bool strands(const Anchor& anchor, Anchor::Run run, const Position& alone) const {
    const auto has = [&](int input, int row) { return peek(job_, job_.input[input], alone, 0, row) != 0; };
    for (int i = 0; i < run.count; ++i) {
      const int bus = anchor.tree_order[run.first + i];
      for (int input = In::kLoadP; input <= In::kStaticQ; ++input)
        if (has(input, job_.plan.bus_row[bus])) return true;
      for (int place = anchor.gen_start[bus / kGroup]; place < anchor.gen_start[bus / kGroup + 1]; ++place) {
        const int gen = anchor.gens_by_bus[place];
        if (job_.plan.gen_bus[gen] == bus && has(In::kRunning, gen)) return true;
      }
    }
    return false;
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
