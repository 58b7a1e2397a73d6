// One attempt of Newton's method, with every bus's role fixed. The physics and the rules that
// steer and stop it are generated from the Python source.
//
// The state and the mismatches are `Real`. The Jacobian, which only steers, is `Entry`.
#include "branch_rounds.cuh"
#include "matrix.cuh"

#include "../../kernel/generated/names.h"
#include "../../kernel/generated/physics.h"
#include "generated/rules.h"

using tdopf::Flows;
using Law = TDOPF_LAW;

// As in `Supply`.
struct alignas(4) Role {
  bool free_angle, free_vm, leads, live;
};

// Where a branch's blocks are in the matrix, by the end of the row and the end of the column.
struct alignas(16) BranchSlots {
  int slot[2][2];
};

// How a branch's temperature follows a step in its buses' angles and voltages.
struct alignas(16) Warming {
  Entry slopes[4];
};

template <class Arguments>
class Newton {
 public:
  TDOPF_INLINE Newton(const Arguments& arguments, int scenario)
      : in_(arguments), scenario_(scenario) {}

  // A lane that fails leaves its state as it was given.
  TDOPF_INLINE void solve(bool is_real) {
    const bool is_asked = is_real && in_.status(scenario_) == kRunning;
    if (!__syncthreads_or(is_asked)) return;
    load();

    Figures progress;
    const Real asked[] = {Real(is_asked)};
    first_progress(asked, progress.of);
    Real moved = kInfinity;
    while (true) {
      const Real heat = find_mismatches();
      if (shares_slack_) share_imbalance();
      const Real measured[] = {largest_power(), heat, moved};
      const Real limits[] = {in_.tolerance(scenario_), in_.max_iterations(scenario_), kEpsilon};
      const Figures before = progress;
      judge(before.of, measured, limits, progress.of);
      const bool is_running = progress.of[Progress::kStatus] == kRunning;
      if (!__syncthreads_or(is_running)) break;

      assemble(in_.cautious(scenario_) && progress.of[Progress::kFar] > 0);
      eliminate_matrix(in_);
      moved = advance(is_running);
    }
    if (is_asked) store(int(progress.of[Progress::kStatus]), int(progress.of[Progress::kIterations]));
  }

 private:
  struct Figures {
    Real of[Progress::kCount];
  };

  struct EndPowers {
    Pair<Real> at[2];
  };

  struct BranchBlocks {
    Block<Entry> block[2][2];
    Pair<Entry> correction[2];  // of each end's power, for the heat that is out of balance
    BranchSlots slots;
  };

  TDOPF_INLINE Role role(int bus) const { return in_.roles(scenario_, bus); }

  TDOPF_INLINE Real largest_of_workers(Real own) const {
    return over_workers(own, in_.by_warp, [](Real a, Real b) { return a > b ? a : b; });
  }

  TDOPF_INLINE void load() {
    bool has_lead = false;
    for (int bus : OwnRows{kBuses}) {
      in_.voltages[bus] = {in_.angle(scenario_, bus), in_.vm(scenario_, bus)};
      has_lead |= role(bus).leads;
    }
    for (int branch : OwnRows{kBranches}) in_.temperatures[branch] = in_.temperature(scenario_, branch);
    shares_slack_ = __syncthreads_or(has_lead);
  }

  TDOPF_INLINE void store(int status, int iterations) const {
    const bool converged = status == tdopf::Status::kConverged;
    if (worker() == 0) {
      // A failure may be for want of precision, and is then left to the next launch.
      if (converged || kIsLastPrecision) in_.status(scenario_) = status;
      in_.iterations(scenario_) += iterations;
    }
    if (!converged) return;
    for (int bus : OwnRows{kBuses}) {
      in_.angle(scenario_, bus) = in_.voltages[bus].first;
      in_.vm(scenario_, bus) = in_.voltages[bus].second;
    }
    for (int branch : OwnRows{kBranches}) in_.temperature(scenario_, branch) = in_.temperatures[branch];
  }

  // Found again in each pass. A batch mostly shares its parameters, which then stay in the cache,
  // whereas one open branch would give each scenario its own copy of every coefficient.
  template <class T>
  TDOPF_INLINE void find_coefficients(int branch, T* coefficients) const {
    const T parameters[] = TDOPF_PARAMETERS(T, in_, scenario_, branch);
    const T coupled[] = {T(in_.coupled(scenario_))};
    Law::prepare(parameters, coupled, coefficients);
  }

  // In the order of `BranchState`.
  template <class T>
  TDOPF_INLINE void find_branch_state(Task task, T* state) const {
    const Pair<Real> from = in_.voltages[task.from_bus];
    const Pair<Real> to = in_.voltages[task.to_bus];
    const Real across[] = {from.first - to.first};
    phasor(across, state);
    state[2] = from.second;
    state[3] = to.second;
    state[4] = in_.temperatures[task.branch];
  }

  // The power that a bus takes itself, and then the slopes of that in its voltage.
  TDOPF_INLINE void find_bus_power(int bus, Real* power_and_slopes) const {
    const Pair<Real> demand = in_.demand(scenario_, bus);
    const Pair<Real> shunt = in_.shunt(scenario_, bus);
    const Real vm[] = {in_.voltages[bus].second};
    const Real given[] = {demand.first, demand.second, shunt.first, shunt.second};
    bus_power(vm, given, power_and_slopes);
  }

  // Fills `by_bus` with the power mismatches. Returns the largest heat residual.
  TDOPF_INLINE Real find_mismatches() const {
    for (int bus : OwnRows{kBuses}) {
      Real power[4];
      find_bus_power(bus, power);
      in_.by_bus[bus] = {power[0], power[1]};
    }
    __syncthreads();

    Real largest_heat = 0;
    const auto find = [&](Task task) {
      Real coefficients[Law::kCoefficients], state[5], flows[Flows::kCount], heat_size;
      find_coefficients(task.branch, coefficients);
      find_branch_state(task, state);
      Law::flows(state, coefficients, flows);
      in_.heat_residuals[task.branch] = flows[Flows::kHeat];
      size_of(flows + Flows::kHeat, &heat_size);
      largest_heat = larger(largest_heat, heat_size);
      return EndPowers{{{flows[Flows::kPFrom], flows[Flows::kQFrom]}, {flows[Flows::kPTo], flows[Flows::kQTo]}}};
    };
    const auto add = [&](Task task, End end, const EndPowers& powers) {
      Pair<Real>& total = in_.by_bus[end == kFromEnd ? task.from_bus : task.to_bus];
      total = {total.first + powers.at[end].first, total.second + powers.at[end].second};
    };
    add_up_branches(in_, find, add);
    return largest_of_workers(largest_heat);
  }

  // The units of a distributed slack make up the sum of their island's mismatches.
  TDOPF_INLINE void share_imbalance() const {
#pragma unroll 1
    for (int island = 0; island < kReferences; ++island) {
      const bool is_shared = role(in_.references[island]).leads;
      if (!__syncthreads_or(is_shared)) continue;
      Real own = 0;
      for (int bus : OwnRows{kBuses})
        if (in_.island(scenario_, bus) == island) own += in_.by_bus[bus].first;
      const Real imbalance = over_workers(own, in_.by_warp, [](Real a, Real b) { return a + b; });
      for (int bus : OwnRows{kBuses})
        if (is_shared && in_.island(scenario_, bus) == island)
          in_.by_bus[bus].first -= in_.share(scenario_, bus) * imbalance;
    }
  }

  TDOPF_INLINE Real largest_power() const {
    Real largest = 0;
    for (int bus : OwnRows{kBuses}) {
      const Role is = role(bus);
      const Pair<Real> mismatch = in_.by_bus[bus];
      const Real values[] = {mismatch.first, mismatch.second, in_.voltages[bus].second};
      const Real roles[] = {Real(is.free_angle), Real(is.free_vm), Real(is.leads), Real(is.live)};
      Real size;
      bus_mismatch(values, roles, &size);
      largest = larger(largest, size);
    }
    return largest_of_workers(largest);
  }

  // The columns of a bus's fixed unknowns are emptied, and its rows are kept. With a 1 on the
  // diagonal, the unknown there becomes whatever power the bus must make up. At the bus that leads
  // a distributed slack, that is the very equation that `step_at` needs.
  TDOPF_INLINE static Block<Entry> in_free_columns(const Entry* entries, Role is) {
    return {is.free_angle ? entries[0] : 0, is.free_vm ? entries[1] : 0,
            is.free_angle ? entries[2] : 0, is.free_vm ? entries[3] : 0};
  }

  // The right-hand side's first column is the mismatch, and its second the slack's shares.
  TDOPF_INLINE void assemble(bool may_hold_temperatures) const {
    for (int slot : OwnRows{kSlots}) in_.matrix[slot] = {};
    __syncthreads();
    for (int bus : OwnRows{kBuses}) {
      const Role is = role(bus);
      const BusSlots slots = in_.bus_slots[bus];
      const Pair<Real> mismatch = in_.by_bus[bus];
      const Entry share = shares_slack_ ? in_.share(scenario_, bus) : 0;
      Real power[4];
      find_bus_power(bus, power);
      const Entry slopes[] = {0, Entry(power[2]), 0, Entry(power[3])};
      const Block<Entry> fixed = {Entry(!is.free_angle), 0, 0, Entry(!is.free_vm)};
      in_.matrix[slots.diagonal] = in_free_columns(slopes, is) + fixed;
      in_.matrix[slots.right_hand_side] = {Entry(-mismatch.first), share, Entry(-mismatch.second), 0};
    }
    __syncthreads();

    const auto find = [&](Task task) { return linearised(task, may_hold_temperatures); };
    const auto add = [&](Task task, End end, const BranchBlocks& terms) {
#pragma unroll
      for (int column = 0; column < 2; ++column) {
        Block<Entry>& total = in_.matrix[terms.slots.slot[end][column]];
        total = total + terms.block[end][column];
      }
      const int bus = end == kFromEnd ? task.from_bus : task.to_bus;
      Block<Entry>& side = in_.matrix[in_.bus_slots[bus].right_hand_side];
      side = side + Block<Entry>{-terms.correction[end].first, 0, -terms.correction[end].second, 0};
    };
    add_up_branches(in_, find, add);
  }

  // A branch's part of the Jacobian, with its temperature eliminated.
  TDOPF_INLINE BranchBlocks linearised(Task task, bool may_hold_temperature) const {
    Entry coefficients[Law::kCoefficients], state[5], slopes[20];
    find_coefficients(task.branch, coefficients);
    find_branch_state(task, state);
    Law::differentiate(state, coefficients, slopes);

    const Entry heat[] = {in_.heat_residuals[task.branch], Entry(may_hold_temperature)};
    Entry entries[16], corrections[4];
    Warming warming;
    linearise_branch(slopes, heat, entries, corrections, warming.slopes);
    in_.warmings[task.branch] = warming;

    const Role from = role(task.from_bus);
    const Role to = role(task.to_bus);
    return {{{in_free_columns(entries, from), in_free_columns(entries + 4, to)},
             {in_free_columns(entries + 8, from), in_free_columns(entries + 12, to)}},
            {{corrections[0], corrections[1]}, {corrections[2], corrections[3]}},
            in_.branch_slots[task.branch]};
  }

  // With a distributed slack, the step adds as much of the response to the shares as leaves the
  // island's leading bus with no power of its own to make up.
  TDOPF_INLINE Pair<Real> step_at(int bus) const {
    const Block<Entry> found = solution_at(in_, bus);
    Pair<Entry> step = {found.top_left, found.bottom_left};
    const int island = shares_slack_ ? in_.island(scenario_, bus) : kReferences;
    if (island < kReferences && role(in_.references[island]).leads) {
      const Block<Entry> at_lead = solution_at(in_, in_.references[island]);
      const Entry imbalance = -at_lead.top_left / at_lead.top_right;
      step = {step.first + imbalance * found.top_right, step.second + imbalance * found.bottom_right};
    }
    const Role is = role(bus);
    return {is.free_angle ? step.first : 0, is.free_vm ? step.second : 0};
  }

  // Returns the largest change in an angle or a voltage. A lane that has stopped stays as it is,
  // so that no result depends on its neighbours.
  TDOPF_INLINE Real advance(bool is_running) const {
    Real moved = 0;
    for (int bus : OwnRows{kBuses}) {
      const Pair<Real> step = step_at(bus);
      const Pair<Real> was = in_.voltages[bus];
      in_.by_bus[bus] = step;
      if (is_running) in_.voltages[bus] = {was.first + step.first, was.second + step.second};
      moved = larger(moved, larger(magnitude(step.first), magnitude(step.second)));
    }
    __syncthreads();
    for (int place : OwnRows{kRounds * kWorkers}) {
      const Task task = in_.tasks[place];
      if (task.branch >= 0 && is_running) warm(task);
    }
    return largest_of_workers(moved);
  }

  TDOPF_INLINE void warm(Task task) const {
    const Pair<Real> from = in_.by_bus[task.from_bus];
    const Pair<Real> to = in_.by_bus[task.to_bus];
    const Warming warming = in_.warmings[task.branch];
    Real coefficients[Law::kCoefficients];
    find_coefficients(task.branch, coefficients);
    const Real step[] = {from.first - to.first, from.second, to.second};
    const Real degrees[] = {in_.temperatures[task.branch], coefficients[Law::kAmbient]};
    warmed(degrees, warming.slopes, step, &in_.temperatures[task.branch]);
  }

  const Arguments& in_;
  const int scenario_;
  bool shares_slack_ = false;  // in any lane of the block
};

template <class Arguments>
TDOPF_INLINE void run(const Arguments& arguments, int scenario, bool is_real) {
  Newton<Arguments>(arguments, scenario).solve(is_real);
}
