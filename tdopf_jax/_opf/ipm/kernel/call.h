// One call's buffers, as the handler has checked them. Plain data, shared by every instruction set.
#pragma once

#include <cstdint>

namespace tdopf::interior {

constexpr int kMostBatchAxes = 16;

struct Buffer {
  void* data;
  bool indices;       // int32 and the same in every scenario, or else double
  int64_t length;     // of one scenario's
  int64_t beyond;     // one more than the largest index
  int64_t stride[kMostBatchAxes];
};

using Watcher = void (*)(const double* figures, int count);

struct Call {
  int entry;
  int batch_axes;
  int64_t batch[kMostBatchAxes], scenarios;
  const int64_t* size;
  const Buffer *operands, *results;
  int sizes, operand_count, result_count;
  Watcher watcher;
  bool (*interrupted)(const void* watch);
  const void* watch;
};

using Claim = bool (*)(void* queue, int64_t* begin, int64_t* end);

// Each returns what went wrong, or null.
const char* work_portable(const Call& call, Claim claim, void* queue);
const char* work_avx2(const Call& call, Claim claim, void* queue);

}  // namespace tdopf::interior
