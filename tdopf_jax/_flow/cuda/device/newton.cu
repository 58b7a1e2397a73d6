// The GPU kernel for one attempt of Newton's method, with every bus's role fixed. newton.py in the
// folder above launches it, and names its arrays. The physics, and the rules that steer and stop
// it, are generated from the Python source. thread_block.cuh defines lanes and workers.
//
// The state and the mismatches have the type `Real`. The Jacobian only steers, and has the type
// `Entry`, which may be less precise. A bus's voltage is a Pair of its angle and its magnitude.
#include "branch_rounds.cuh"
#include "matrix.cuh"

#include "../../kernel/generated/names.h"
#include "../../kernel/generated/physics.h"
#include "generated/rules.h"

using tdopf::Flows;
using Law = TDOPF_LAW;

// A bus's part in the equations, as `Supply` in supply.py decides it.
struct alignas(4) Role {
  bool free_angle;  // its angle is an unknown
  bool free_vm;     // its voltage magnitude is an unknown
  bool leads;       // it holds the angle of an island that has a distributed slack
  bool live;        // it is not left out of the solve
};

// Where a branch's blocks are in the matrix, by the end of the row and the end of the column.
struct alignas(16) BranchSlots {
  int slot[2][2];
};

// How a branch's temperature follows a step: its slopes in the angle difference and in the two
// voltages, and then the change that its own heat residual calls for.
struct alignas(16) Warming {
  Entry slopes[4];
};

template <class Arguments>
class Newton {
 public:
  TDOPF_INLINE Newton(const Arguments& arguments, int scenario)
      : arguments_(arguments), scenario_(scenario) {}

  // Solves this lane's scenario, if its status asks for that. A lane that fails leaves its state as
  // it was given.
  TDOPF_INLINE void solve(bool is_real) {
    const bool is_asked = is_real && arguments_.status(scenario_) == kRunning;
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
      const Real limits[] = {arguments_.tolerance(scenario_), arguments_.max_iterations(scenario_),
                             kEpsilon};
      const Figures before = progress;
      judge(before.of, measured, limits, progress.of);
      const bool is_running = progress.of[Progress::kStatus] == kRunning;
      if (!__syncthreads_or(is_running)) break;

      const bool settles = progress.of[Progress::kSettles] > 0;
      const bool steps = is_running && !settles;
      if (settles) settle_temperatures();
      if (!__syncthreads_or(steps)) continue;

      assemble(/*may_hold_temperatures=*/progress.of[Progress::kFar] > 0);
      eliminate_matrix(arguments_);
      const Real longest = advance(steps);
      if (steps) moved = longest;
    }
    if (is_asked)
      store(int(progress.of[Progress::kStatus]), int(progress.of[Progress::kIterations]));
  }

 private:
  // The fields of `Progress` in progress.py, all held as numbers.
  struct Figures {
    Real of[Progress::kCount];
  };

  // The P and Q that enter a branch at each end.
  struct EndPowers {
    Pair<Real> at[2];
  };

  // What one branch adds to the linear system.
  struct BranchBlocks {
    Block<Entry> block[2][2];
    Pair<Entry> correction[2];  // the change in each end's power that the heat residual causes
    BranchSlots slots;
  };

  TDOPF_INLINE Role role(int bus) const { return arguments_.roles(scenario_, bus); }

  TDOPF_INLINE Real largest_of_workers(Real own) const {
    return over_workers(own, arguments_.by_warp, [](Real a, Real b) { return a > b ? a : b; });
  }

  // Copies the starting state into the working arrays.
  TDOPF_INLINE void load() {
    bool has_lead = false;
    for (int bus : OwnRows{kBuses}) {
      arguments_.voltages[bus] = {arguments_.angle(scenario_, bus), arguments_.vm(scenario_, bus)};
      has_lead |= role(bus).leads;
    }
    for (int branch : OwnRows{kBranches})
      arguments_.temperatures[branch] = arguments_.temperature(scenario_, branch);
    shares_slack_ = __syncthreads_or(has_lead);
  }

  // Writes the outcome of the attempt, and the state if it converged.
  TDOPF_INLINE void store(int status, int iterations) const {
    const bool converged = status == tdopf::Status::kConverged;
    if (worker() == 0) {
      // A failure may be for want of precision, and is then left to the next launch.
      if (converged || kIsLastPrecision) arguments_.status(scenario_) = status;
      arguments_.iterations(scenario_) += iterations;
    }
    if (!converged) return;
    for (int bus : OwnRows{kBuses}) {
      arguments_.angle(scenario_, bus) = arguments_.voltages[bus].first;
      arguments_.vm(scenario_, bus) = arguments_.voltages[bus].second;
    }
    for (int branch : OwnRows{kBranches})
      arguments_.temperature(scenario_, branch) = arguments_.temperatures[branch];
  }

  // Works out a branch's coefficients from its parameters. This is done again in each pass, because
  // a batch mostly shares its parameters, which then stay in the cache. If they were stored, one
  // open branch would give each scenario its own copy of every coefficient.
  template <class T>
  TDOPF_INLINE void find_coefficients(int branch, T* coefficients) const {
    const T parameters[] = TDOPF_PARAMETERS(T, arguments_, scenario_, branch);
    const T coupled[] = {T(arguments_.coupled(scenario_))};
    Law::prepare(parameters, coupled, coefficients);
  }

  // Fills `state` with the cosine and sine of the angle across a branch, its two voltage magnitudes
  // and its temperature.
  template <class T>
  TDOPF_INLINE void find_branch_state(Task task, T* state) const {
    const Pair<Real> from = arguments_.voltages[task.from_bus];
    const Pair<Real> to = arguments_.voltages[task.to_bus];
    const Real across[] = {from.first - to.first};
    phasor(across, state);
    state[2] = from.second;
    state[3] = to.second;
    state[4] = arguments_.temperatures[task.branch];
  }

  // Finds the P and Q that a bus's demand and shunt draw, and then their two slopes in its voltage.
  TDOPF_INLINE void find_bus_power(int bus, Real* power_and_slopes) const {
    const Pair<Real> demand = arguments_.demand(scenario_, bus);
    const Pair<Real> shunt = arguments_.shunt(scenario_, bus);
    const Real vm[] = {arguments_.voltages[bus].second};
    const Real given[] = {demand.first, demand.second, shunt.first, shunt.second};
    bus_power(vm, given, power_and_slopes);
  }

  // Fills `by_bus` with the power mismatches. Returns the largest heat residual.
  TDOPF_INLINE Real find_mismatches() const {
    for (int bus : OwnRows{kBuses}) {
      Real power[4];
      find_bus_power(bus, power);
      arguments_.by_bus[bus] = {power[0], power[1]};
    }
    __syncthreads();

    Real largest_heat = 0;
    const auto find = [&](Task task) {
      Real coefficients[Law::kCoefficients];
      Real state[5];
      Real flows[Flows::kCount];
      Real heat_size;
      find_coefficients(task.branch, coefficients);
      find_branch_state(task, state);
      Law::flows(state, coefficients, flows);
      arguments_.heat_residuals[task.branch] = flows[Flows::kHeat];
      size_of(flows + Flows::kHeat, &heat_size);
      largest_heat = larger(largest_heat, heat_size);
      const Pair<Real> at_from = {flows[Flows::kPFrom], flows[Flows::kQFrom]};
      const Pair<Real> at_to = {flows[Flows::kPTo], flows[Flows::kQTo]};
      return EndPowers{{at_from, at_to}};
    };
    const auto add = [&](Task task, End end, const EndPowers& powers) {
      Pair<Real>& total = arguments_.by_bus[end == kFromEnd ? task.from_bus : task.to_bus];
      total = {total.first + powers.at[end].first, total.second + powers.at[end].second};
    };
    add_up_branches(arguments_, find, add);
    return largest_of_workers(largest_heat);
  }

  // The units of a distributed slack make up the sum of their island's mismatches.
  TDOPF_INLINE void share_imbalance() const {
#pragma unroll 1
    for (int island = 0; island < kReferences; ++island) {
      const bool is_shared = role(arguments_.references[island]).leads;
      if (!__syncthreads_or(is_shared)) continue;
      Real own = 0;
      for (int bus : OwnRows{kBuses})
        if (arguments_.island(scenario_, bus) == island) own += arguments_.by_bus[bus].first;
      const Real imbalance =
          over_workers(own, arguments_.by_warp, [](Real a, Real b) { return a + b; });
      for (int bus : OwnRows{kBuses})
        if (is_shared && arguments_.island(scenario_, bus) == island)
          arguments_.by_bus[bus].first -= arguments_.share(scenario_, bus) * imbalance;
    }
  }

  // The largest power mismatch, which is infinite if a bus's state is not valid.
  TDOPF_INLINE Real largest_power() const {
    Real largest = 0;
    for (int bus : OwnRows{kBuses}) {
      const Role bus_role = role(bus);
      const Pair<Real> mismatch = arguments_.by_bus[bus];
      const Real values[] = {mismatch.first, mismatch.second, arguments_.voltages[bus].second};
      const Real roles[] = {Real(bus_role.free_angle), Real(bus_role.free_vm), Real(bus_role.leads),
                            Real(bus_role.live)};
      Real size;
      bus_mismatch(values, roles, &size);
      largest = larger(largest, size);
    }
    return largest_of_workers(largest);
  }

  // Puts each temperature at its heat balance for the present voltages.
  TDOPF_INLINE void settle_temperatures() const {
    for (int place : OwnRows{kRounds * kWorkers}) {
      const Task task = arguments_.tasks[place];
      if (task.branch < 0) continue;
      Real coefficients[Law::kCoefficients];
      Real state[5];
      find_coefficients(task.branch, coefficients);
      find_branch_state(task, state);
#pragma unroll 1
      for (int step = 0; step < tdopf::kSettlingSteps; ++step) {
        Real nearer;
        Law::settled(state, coefficients, &nearer);
        if (nearer == state[4]) break;
        state[4] = nearer;
      }
      arguments_.temperatures[task.branch] = state[4];
    }
  }

  // Makes a block of four entries, with zeros in the column of a bus's angle or voltage if that is
  // fixed. The bus's rows are kept. With a 1 on the diagonal, the unknown there becomes the power
  // that the bus must make up, which `step_at` needs at the bus that leads a distributed slack.
  TDOPF_INLINE static Block<Entry> in_free_columns(const Entry* entries, Role bus_role) {
    return {bus_role.free_angle ? entries[0] : 0, bus_role.free_vm ? entries[1] : 0,
            bus_role.free_angle ? entries[2] : 0, bus_role.free_vm ? entries[3] : 0};
  }

  // Builds the Jacobian and its right-hand side. That has two columns: minus the mismatches, and
  // the buses' shares of a distributed slack.
  TDOPF_INLINE void assemble(bool may_hold_temperatures) const {
    for (int slot : OwnRows{kSlots}) arguments_.matrix[slot] = {};
    __syncthreads();
    for (int bus : OwnRows{kBuses}) {
      const Role bus_role = role(bus);
      const BusSlots slots = arguments_.bus_slots[bus];
      const Pair<Real> mismatch = arguments_.by_bus[bus];
      const Entry share = shares_slack_ ? arguments_.share(scenario_, bus) : 0;
      Real power[4];
      find_bus_power(bus, power);
      const Entry slopes[] = {0, Entry(power[2]), 0, Entry(power[3])};
      const Block<Entry> fixed = {Entry(!bus_role.free_angle), 0, 0, Entry(!bus_role.free_vm)};
      arguments_.matrix[slots.diagonal] = in_free_columns(slopes, bus_role) + fixed;
      arguments_.matrix[slots.right_hand_side] = {Entry(-mismatch.first), share,
                                                  Entry(-mismatch.second), 0};
    }
    __syncthreads();

    const auto find = [&](Task task) { return linearised(task, may_hold_temperatures); };
    const auto add = [&](Task task, End end, const BranchBlocks& terms) {
#pragma unroll
      for (int column = 0; column < 2; ++column) {
        Block<Entry>& total = arguments_.matrix[terms.slots.slot[end][column]];
        total = total + terms.block[end][column];
      }
      const int bus = end == kFromEnd ? task.from_bus : task.to_bus;
      Block<Entry>& right_hand_side = arguments_.matrix[arguments_.bus_slots[bus].right_hand_side];
      right_hand_side = right_hand_side + Block<Entry>{-terms.correction[end].first, 0,
                                                       -terms.correction[end].second, 0};
    };
    add_up_branches(arguments_, find, add);
  }

  // A branch's part of the Jacobian, with its temperature eliminated.
  TDOPF_INLINE BranchBlocks linearised(Task task, bool may_hold_temperature) const {
    Entry coefficients[Law::kCoefficients];
    Entry state[5];
    Entry slopes[20];
    find_coefficients(task.branch, coefficients);
    find_branch_state(task, state);
    Law::differentiate(state, coefficients, slopes);

    const Entry heat[] = {arguments_.heat_residuals[task.branch], Entry(may_hold_temperature)};
    Entry entries[16];
    Entry corrections[4];
    Warming warming;
    linearise_branch(slopes, heat, entries, corrections, warming.slopes);
    arguments_.warmings[task.branch] = warming;

    const Role from = role(task.from_bus);
    const Role to = role(task.to_bus);
    return {{{in_free_columns(entries, from), in_free_columns(entries + 4, to)},
             {in_free_columns(entries + 8, from), in_free_columns(entries + 12, to)}},
            {{corrections[0], corrections[1]}, {corrections[2], corrections[3]}},
            arguments_.branch_slots[task.branch]};
  }

  // The step in a bus's angle and voltage. With a distributed slack, it includes as much of the
  // solution for the shares as leaves the island's leading bus with no power of its own to make up.
  TDOPF_INLINE Pair<Real> step_at(int bus) const {
    const Block<Entry> found = solution_at(arguments_, bus);
    Pair<Entry> step = {found.top_left, found.bottom_left};
    const int island = shares_slack_ ? arguments_.island(scenario_, bus) : kReferences;
    if (island < kReferences && role(arguments_.references[island]).leads) {
      const Block<Entry> at_lead = solution_at(arguments_, arguments_.references[island]);
      const Entry imbalance = -at_lead.top_left / at_lead.top_right;
      step = {step.first + imbalance * found.top_right,
              step.second + imbalance * found.bottom_right};
    }
    const Role bus_role = role(bus);
    return {bus_role.free_angle ? step.first : 0, bus_role.free_vm ? step.second : 0};
  }

  // Takes the step, and returns its largest change in an angle or a voltage. A lane that does
  // not step stays as it is, so that no result depends on the other lanes.
  TDOPF_INLINE Real advance(bool steps) const {
    Real moved = 0;
    for (int bus : OwnRows{kBuses}) {
      const Pair<Real> step = step_at(bus);
      const Pair<Real> was = arguments_.voltages[bus];
      arguments_.by_bus[bus] = step;
      if (steps) arguments_.voltages[bus] = {was.first + step.first, was.second + step.second};
      moved = larger(moved, larger(magnitude(step.first), magnitude(step.second)));
    }
    __syncthreads();
    for (int place : OwnRows{kRounds * kWorkers}) {
      const Task task = arguments_.tasks[place];
      if (task.branch >= 0 && steps) move_temperature(task);
    }
    return largest_of_workers(moved);
  }

  // Moves a branch's temperature to follow the step that is in `by_bus`.
  TDOPF_INLINE void move_temperature(Task task) const {
    const Pair<Real> from = arguments_.by_bus[task.from_bus];
    const Pair<Real> to = arguments_.by_bus[task.to_bus];
    const Warming warming = arguments_.warmings[task.branch];
    Real coefficients[Law::kCoefficients];
    find_coefficients(task.branch, coefficients);
    const Real step[] = {from.first - to.first, from.second, to.second};
    const Real celsius[] = {arguments_.temperatures[task.branch], coefficients[Law::kAmbient]};
    warmed(celsius, warming.slopes, step, &arguments_.temperatures[task.branch]);
  }

  const Arguments& arguments_;
  const int scenario_;
  bool shares_slack_ = false;  // whether any lane of the block has a distributed slack
};

template <class Arguments>
TDOPF_INLINE void run(const Arguments& arguments, int scenario, bool is_real) {
  Newton<Arguments>(arguments, scenario).solve(is_real);
}
