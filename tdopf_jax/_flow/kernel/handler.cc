// The XLA custom call: checks its buffers, picks an instruction set and shares out the lanes.

#include <algorithm>
#include <iterator>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>

#include "batch.h"
#include "huge_pages.h"

namespace tdopf {
namespace {

Plan read_plan(const ffi::Buffer<ffi::S32>& buffer) {
  const int32_t* next = buffer.typed_data();
  int64_t left = buffer.element_count();
  const auto take = [&](int64_t count, int64_t low, int64_t beyond) {
    require(count <= left, "the plan is too short");
    const int32_t* const values = next;
    int32_t least = std::numeric_limits<int32_t>::max(), most = -1;
    for (int64_t i = 0; i < count; ++i)
      least = std::min(least, values[i]), most = std::max(most, values[i]);
    require(least >= low && most < beyond, "the plan has an index out of range");
    next += count, left -= count;
    return values;
  };
  const int32_t* const sizes = take(7, 0, std::numeric_limits<int32_t>::max());
  Plan plan{};
  const int64_t buses = plan.buses = sizes[0], gens = plan.gens = sizes[1];
  const int64_t branches = plan.branches = sizes[2], entries = plan.entries = sizes[3];
  plan.updates = sizes[4], plan.references = sizes[5], plan.border_entries = sizes[6];
  const int64_t slots = buses + 2 * entries;
  plan.identity = take(kIdentityWords, 0, std::numeric_limits<int32_t>::max());
  plan.bus_place = take(buses, 0, buses);
  plan.branch_place = take(branches, 0, branches);
  plan.bus_row = take(buses, 0, buses);
  plan.bus_type = take(buses, BusType::kPq, BusType::kIsolated + 1);
  plan.gen_bus = take(gens, 0, buses);
  plan.reference_bus = take(plan.references, 0, buses);
  plan.border_reference = take(plan.border_entries, 0, plan.references);
  plan.border_bus = take(plan.border_entries, 0, buses);
  plan.border_slot = take(plan.border_entries, 0, slots);
  plan.from_bus = take(branches, 0, buses);
  plan.to_bus = take(branches, 0, buses);
  plan.from_to_slot = take(branches, 0, slots);
  plan.to_from_slot = take(branches, 0, slots);
  plan.entry_start = take(buses + 1, 0, entries + 1);
  plan.entry_bus = take(entries, 0, buses);
  plan.update_target = take(plan.updates, 0, slots);

  int64_t updates = 0;
  for (int turn = 0; turn < buses; ++turn) {
    const int64_t count = plan.entry_start[turn + 1] - plan.entry_start[turn];
    require(count >= 0, "the plan's entries are out of order");
    updates += count * count;
  }
  require(left == 0 && updates == plan.updates && plan.entry_start[0] == 0 &&
              plan.entry_start[buses] == entries,
          "the plan's sizes disagree");
  return plan;
}

Type type_of(const ffi::AnyBuffer& buffer) {
  switch (buffer.element_type()) {
    case ffi::F64: return Type::kF64;
    case ffi::F32: return Type::kF32;
    case ffi::S32: return Type::kS32;
    case ffi::PRED: return Type::kBool;
    default: throw std::invalid_argument("a buffer has a type that the kernel does not take");
  }
}

struct Rows {
  int count;
  const int32_t* place;
};

Rows rows_of(const Plan& plan, bool is_output, int index) {
  const Axis axis = is_output            ? kOutputAxis[index]
                    : index < In::kCount ? kInputAxis[index]
                                         : Axis::kBranch;
  const Rows rows[] = {{1, nullptr},
                       {plan.buses, plan.bus_place},
                       {plan.gens, nullptr},
                       {plan.branches, plan.branch_place}};
  return rows[int(axis)];
}

Operand read_operand(const Job& job, const ffi::AnyBuffer& buffer, Rows rows) {
  const auto shape = buffer.dimensions();
  require(int(shape.size()) == job.batch_axes + 1, "an operand has the wrong rank");
  require(shape.back() == rows.count || shape.back() == 1,
          "an operand has the wrong number of rows");
  Operand operand{type_of(buffer), buffer.untyped_data(), int(shape.back()),
                  shape.back() > 1 ? rows.place : nullptr};
  int64_t stride = shape.back();
  for (int axis = job.batch_axes - 1; axis >= 0; --axis) {
    require(shape[axis] == 1 || shape[axis] == job.batch[axis], "batch sizes disagree");
    operand.stride[axis] = shape[axis] == 1 ? 0 : stride;
    operand.batched |= shape[axis] != 1;
    stride *= shape[axis];
  }
  return operand;
}

// Both lists of numbers end in a -1 that names nothing.
void read_buffers(Job& job, const ffi::RemainingArgs& operands, const ffi::RemainingRets& results,
                  ffi::Span<const int32_t> seeds, ffi::Span<const int32_t> wanted) {
  const int inputs = In::kCount + kLawParameters[job.law];
  const bool pulls = job.mode == Mode::kPull, solves = job.mode == Mode::kSolve;
  const size_t anchors = __builtin_popcountll(job.varied);
  require(job.varied >> inputs == 0, "no such input is varied");
  require(results.size() > 0 && wanted.size() == results.size() + 1 && seeds.size() > 0 &&
              operands.size() == inputs + (solves ? anchors : seeds.size()),
          "the number of buffers is wrong");

  const auto first = present(results.get<ffi::AnyBuffer>(0))->dimensions();
  require(first.size() > 0 && first.size() <= kMostBatchAxes + 1, "there are too many batch axes");
  job.batch_axes = int(first.size()) - 1;
  job.lanes = 1;
  for (int axis = 0; axis < job.batch_axes; ++axis) job.lanes *= job.batch[axis] = first[axis];

  for (size_t i = 0; i < results.size(); ++i) {
    require(wanted[i] >= 0 && wanted[i] < (pulls ? inputs : int(Out::kCount)), "no such result");
    const ffi::AnyBuffer buffer = *present(results.get<ffi::AnyBuffer>(i));
    const auto shape = buffer.dimensions();
    const Rows rows = rows_of(job.plan, !pulls, wanted[i]);
    require(shape.size() == first.size() && shape.back() == rows.count &&
                std::equal(job.batch, job.batch + job.batch_axes, shape.begin()),
            "a result has the wrong shape");
    const Type type = type_of(buffer);
    const bool counts = !pulls && wanted[i] >= Out::kStatus;
    require(counts ? type == Type::kS32 : type == Type::kF64 || type == Type::kF32,
            "a result has the wrong type");
    ask_for_huge_pages(buffer.untyped_data(), buffer.size_bytes());
    job.result[wanted[i]] = {type, buffer.untyped_data(), rows.count, rows.place};
  }

  size_t next = 0;
  const auto operand = [&](Rows rows) {
    return read_operand(job, present(operands.get<ffi::AnyBuffer>(next++)), rows);
  };
  for (int i = 0; i < inputs; ++i) job.input[i] = operand(rows_of(job.plan, false, i));
  job.epsilon = job.input[In::kLoadP].type == Type::kF32 ? std::numeric_limits<float>::epsilon()
                                                         : std::numeric_limits<double>::epsilon();
  for (int i = 0; job.anchoring != Anchoring::kNone && i < inputs; ++i) {
    const Rows rows = rows_of(job.plan, false, i);
    job.at_anchor[i] = job.varied >> i & 1 ? operand(rows) : job.input[i];
    require(!job.at_anchor[i].batched, "an anchor's input is batched");
    require(i > In::kStaticQ || job.input[i].rows == rows.count, "a load has the wrong number of rows");
  }
  if (solves) return;
  job.status = operand({1, nullptr});
  for (size_t i = 0; i + 1 < seeds.size(); ++i) {
    require(seeds[i] >= 0 && seeds[i] < (pulls ? int(Out::kCount) : inputs), "no such seed");
    job.seed[seeds[i]] = operand(rows_of(job.plan, pulls, seeds[i]));
  }
}

ffi::Error handle(ffi::ThreadPool pool, ffi::Buffer<ffi::S32> plan, ffi::RemainingArgs operands,
                  ffi::RemainingRets results, int32_t mode, int32_t limits, int32_t law,
                  bool heated, bool drops_islands, bool governed, double base_mva,
                  int32_t anchoring, int64_t varied,
                  ffi::Span<const int32_t> seeds, ffi::Span<const int32_t> wanted) try {
  require(mode >= 0 && mode <= int(Mode::kPull), "no such mode");
  require(limits >= 0 && limits <= int(Limits::kRelease), "no such reactive limits");
  require(law >= 0 && law < int(std::size(kLawParameters)), "no such law");
  require(anchoring >= 0 && anchoring <= (mode ? 0 : int(Anchoring::kSolved)), "no such anchoring");
  const auto job = std::make_unique<Job>();
  job->mode = Mode(mode), job->law = law, job->heated = heated, job->base_mva = base_mva;
  job->limits = Limits(limits), job->drops_islands = drops_islands, job->governed = governed;
  job->anchoring = Anchoring(anchoring), job->varied = varied;
  job->plan = read_plan(plan);
  read_buffers(*job, operands, results, seeds, wanted);
  if (job->lanes > 0 && !run(*job, pool)) throw std::bad_alloc();
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "tdopf kernel: out of memory");
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(std::string("tdopf kernel: ") + error.what());
}

}  // namespace
}  // namespace tdopf

extern "C" __attribute__((visibility("default"))) void TdopfCountInterrupts() {
  tdopf::count_interrupts();
}

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* TdopfLanes(XLA_FFI_CallFrame*);

XLA_FFI_DEFINE_HANDLER_SYMBOL(TdopfLanes, tdopf::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int32_t>("mode")
                                  .Attr<int32_t>("limits")
                                  .Attr<int32_t>("law")
                                  .Attr<bool>("heated")
                                  .Attr<bool>("drops_islands")
                                  .Attr<bool>("governed")
                                  .Attr<double>("base_mva")
                                  .Attr<int32_t>("anchoring")
                                  .Attr<int64_t>("varied")
                                  .Attr<xla::ffi::Span<const int32_t>>("seeds")
                                  .Attr<xla::ffi::Span<const int32_t>>("results"));
