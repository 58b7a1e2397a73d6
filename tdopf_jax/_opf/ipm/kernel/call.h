// The description of one call of the optimiser's kernel, after the handler has checked it. It is
// plain data, which the code for every instruction set shares. A scenario is one optimisation
// problem of the call's batch.
#pragma once

#include <cstdint>

namespace tdopf::interior {

constexpr int kMostBatchAxes = 16;

// An operand or a result, with the batch's axes first.
struct Buffer {
  void* data;
  bool indices;    // true for int32 indices, which all scenarios share, and false for doubles
  int64_t length;  // of one scenario's part
  int64_t beyond;  // one more than the largest index
  int64_t stride[kMostBatchAxes];
};

// Receives the figures that the method reports as it iterates.
using Watcher = void (*)(const double* figures, int count);

// Calls `work` on each of so many threads, of which the caller's is one, and waits for them all.
// It may use fewer threads.
void on_threads(int threads, void (*work)(void* shared, int thread), void* shared);
// Lets another thread have this core, while this one waits for its result.
void give_way();

struct Call {
  int entry;  // 0 to optimise, or 1 for the linear solve that gives the optimum's derivatives
  int batch_axes;
  int64_t batch[kMostBatchAxes];  // the length of each axis
  int64_t scenarios;              // their product
  const int64_t* size;  // every length of array that the method has, as `sizes` in native.py
  const Buffer* operands;
  const Buffer* results;
  int threads;  // that may share one scenario's factorisation
  int size_count;
  int operand_count;
  int result_count;
  Watcher watcher;                         // may be null
  bool (*interrupted)(const void* watch);  // whether to stop early
  const void* watch;
};

// Gives a worker its next range of scenarios. Returns false when there are none left.
using Claim = bool (*)(void* queue, int64_t* begin, int64_t* end);

// One thread's work on a call. Each returns a message that says what went wrong, or else null.
const char* work_portable(const Call& call, Claim claim, void* queue);
const char* work_avx2(const Call& call, Claim claim, void* queue);

}  // namespace tdopf::interior
