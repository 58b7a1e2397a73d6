// The entry points of the optimiser's kernel, which runs the interior-point method. One is an XLA
// custom call, which shares a batch of scenarios among threads. The other solves one scenario
// without XLA. Both describe their arrays as a Call (call.h).

#include <algorithm>
#include <atomic>
#include <chrono>
#include <iterator>
#include <string>
#include <system_error>
#include <thread>
#include <vector>

#include "../../../_flow/kernel/threads.h"
#include "call.h"

namespace tdopf::interior {
namespace {

std::atomic<Watcher> watcher{nullptr};

// Sets `beyond`, so that the worker can check all of a buffer's indices with one comparison.
void measure_indices(Buffer& buffer) {
  uint32_t most = 0;  // a negative index counts as a huge one
  if (buffer.indices) {
    for (int64_t i = 0; i < buffer.length; ++i)
      most = std::max(most, static_cast<const uint32_t*>(buffer.data)[i]);
  }
  buffer.beyond = buffer.length ? int64_t(most) + 1 : 0;
}

Buffer read_buffer(const Call& call, const ffi::AnyBuffer& given) {
  const auto shape = given.dimensions();
  const bool indices = given.element_type() == ffi::S32;
  require(int(shape.size()) == call.batch_axes + 1, "a buffer has the wrong rank");
  require(indices || given.element_type() == ffi::F64, "a buffer has the wrong type");
  Buffer buffer{given.untyped_data(), indices, shape.back(), 0, {}};
  int64_t stride = shape.back();
  for (int axis = call.batch_axes - 1; axis >= 0; --axis) {
    require(shape[axis] == 1 || (!indices && shape[axis] == call.batch[axis]),
            "batch sizes disagree");
    buffer.stride[axis] = shape[axis] == 1 ? 0 : stride;
    stride *= shape[axis];
  }
  measure_indices(buffer);
  return buffer;
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  int32_t entry, ffi::Span<const int64_t> sizes) try {
  Call call{};
  const auto first = present(results.get<ffi::AnyBuffer>(0))->dimensions();
  require(first.size() > 0 && first.size() <= kMostBatchAxes + 1, "there are too many batch axes");
  call.entry = entry;
  call.batch_axes = int(first.size()) - 1;
  call.scenarios = 1;
  for (int axis = 0; axis < call.batch_axes; ++axis) {
    call.batch[axis] = first[axis];
    call.scenarios *= first[axis];
  }

  std::vector<Buffer> given;
  std::vector<Buffer> wanted;
  for (size_t i = 0; i < operands.size(); ++i)
    given.push_back(read_buffer(call, present(operands.get<ffi::AnyBuffer>(i))));
  for (size_t i = 0; i < results.size(); ++i)
    wanted.push_back(read_buffer(call, *present(results.get<ffi::AnyBuffer>(i))));
  call.operands = given.data();
  call.operand_count = int(given.size());
  call.results = wanted.data();
  call.result_count = int(wanted.size());
  call.size = sizes.begin();
  call.size_count = int(sizes.size());
  call.threads = int(pool.num_threads() / std::max<int64_t>(call.scenarios, 1));
  call.watcher = watcher;
  const InterruptWatch watch;
  call.watch = &watch;
  call.interrupted = [](const void* own) {
    return static_cast<const InterruptWatch*>(own)->interrupted();
  };

  std::atomic<const char*> failure{nullptr};
  const auto work = TDOPF_PICK(work_avx2, work_portable);
  share_out(pool, call.scenarios, /*chunk=*/1, /*most_threads=*/call.scenarios,
            [&](Claim claim, void* queue) {
              if (const char* const what = work(call, claim, queue)) failure = what;
            });
  require(!failure, failure);
  return ffi::Error::Success();
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(std::string("tdopf kernel: ") + error.what());
}

// Optimises one scenario without XLA's threads, and stops early after `seconds` or a Ctrl-C.
// `arrays` has the operands and then the results. Returns what went wrong, or null.
const char* optimise_now(void* const* arrays, const int64_t* lengths, const int64_t* are_indices,
                         int operands, int results, const int64_t* sizes, int size_count,
                         int threads, double seconds) try {
  std::vector<Buffer> buffers;
  for (int i = 0; i < operands + results; ++i) {
    buffers.push_back({arrays[i], are_indices[i] != 0, lengths[i], 0, {}});
    measure_indices(buffers.back());
  }
  using Clock = std::chrono::steady_clock;
  struct Watch {
    double seconds;
    Clock::time_point began = Clock::now();
    InterruptWatch signals{};
  };
  const Watch watch{seconds};
  Call call{};
  call.scenarios = 1;
  call.threads = threads;
  call.size = sizes;
  call.size_count = size_count;
  call.operands = buffers.data();
  call.operand_count = operands;
  call.results = buffers.data() + operands;
  call.result_count = results;
  call.watcher = watcher;
  call.watch = &watch;
  call.interrupted = [](const void* given) {
    const Watch& own = *static_cast<const Watch*>(given);
    const std::chrono::duration<double> spent = Clock::now() - own.began;
    return own.signals.interrupted() || spent.count() > own.seconds;
  };
  int64_t claimed = 0;
  const Claim claim_once = [](void* count, int64_t* begin, int64_t* end) {
    *begin = 0;
    *end = 1;
    return (*static_cast<int64_t*>(count))++ == 0;
  };
  const auto work = TDOPF_PICK(work_avx2, work_portable);
  return work(call, claim_once, &claimed);
} catch (const std::bad_alloc&) {
  return "out of memory";
}

}  // namespace

void on_threads(int threads, void (*work)(void*, int), void* shared) {
  std::vector<std::thread> helpers;
  try {
    for (int thread = 1; thread < threads; ++thread) helpers.emplace_back(work, shared, thread);
  } catch (const std::system_error&) {
    // The threads that did start take all the work.
  }
  work(shared, 0);
  for (std::thread& helper : helpers) helper.join();
}

void give_way() { std::this_thread::yield(); }

}  // namespace tdopf::interior

extern "C" __attribute__((visibility("default"))) const char* TdopfOptimise(
    void* const* arrays, const int64_t* lengths, const int64_t* are_indices, int operands,
    int results, const int64_t* sizes, int size_count, int threads, double seconds) {
  return tdopf::interior::optimise_now(arrays, lengths, are_indices, operands, results, sizes,
                                       size_count, threads, seconds);
}

extern "C" __attribute__((visibility("default"))) void TdopfWatch(tdopf::interior::Watcher next) {
  tdopf::interior::watcher = next;
}

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* TdopfInterior(XLA_FFI_CallFrame*);

XLA_FFI_DEFINE_HANDLER_SYMBOL(TdopfInterior, tdopf::interior::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int32_t>("entry")
                                  .Attr<xla::ffi::Span<const int64_t>>("sizes"));
