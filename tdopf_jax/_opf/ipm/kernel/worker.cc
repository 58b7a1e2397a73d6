// One thread's share of a call. Compiled once for each instruction set, as TDOPF_WORK.

#include "call.h"
#include "generated/constants.h"
//
#include "block_ldl.h"

namespace {

using namespace tdopf::interior;

// What the generated method sees of one scenario.
class Job : public Pool {
 public:
  explicit Job(const Call& call) : size(call.size), call_(call) {}

  void select(int64_t scenario) {
    for (int axis = call_.batch_axes - 1; axis >= 0; --axis)
      index_[axis] = scenario % call_.batch[axis], scenario /= call_.batch[axis];
  }

  template <class T>
  T read(int operand, int64_t length) const {
    require(operand < call_.operand_count, "an operand is missing");
    return as(call_.operands[operand], length, (T*)nullptr);
  }

  void write(int result, const Vector& array) const {
    require(result < call_.result_count, "a result is missing");
    memcpy(numbers(call_.results[result], array.length), array.data, array.length * sizeof(double));
  }
  void write(int result, V number) const {
    double value = number[0];
    write(result, Vector(&value, 1));
  }

  template <class... Arrays>
  void factor(Job&, const Indices& start, const Indices& column, const Vector& matrix,
              const Vector& diagonal, const Arrays&... results) {
    ldl_.use(start, column, diagonal);
    ldl_.factor(matrix, diagonal, results...);
  }
  void substitute(Job&, const Indices& start, const Indices& column, const Vector& factors,
                  const Vector& inverse_pivots, const Vector& rhs, const Vector& solution) {
    ldl_.use(start, column, rhs);
    ldl_.substitute(factors, inverse_pivots, rhs, solution);
  }
  void multiply(Job&, const Indices& start, const Indices& column, const Vector& matrix,
                const Vector& diagonal, const Vector& vector, const Vector& product) {
    ldl_.use(start, column, vector);
    ldl_.multiply(matrix, diagonal, vector, product);
  }

  template <class... Figures>
  void report(Job&, Figures... figures) const {
    require(!call_.interrupted(call_.watch), "interrupted");
    const double values[] = {figures[0]...};
    if (call_.watcher) call_.watcher(values, sizeof...(figures));
  }

  const int64_t* const size;

 private:
  double* numbers(const Buffer& buffer, int64_t length) const {
    require(!buffer.indices && buffer.length == length, "a buffer has the wrong type or length");
    int64_t offset = 0;
    for (int axis = 0; axis < call_.batch_axes; ++axis) offset += index_[axis] * buffer.stride[axis];
    return static_cast<double*>(buffer.data) + offset;
  }
  V as(const Buffer& buffer, int64_t, V*) const { return splat(*numbers(buffer, 1)); }
  Vector as(const Buffer& buffer, int64_t length, Vector*) const {
    require(length % 4 == 0, "an array's length is not a multiple of four");
    return {numbers(buffer, length), length};
  }
  Indices as(const Buffer& buffer, int64_t length, Indices*) const {
    require(buffer.indices && buffer.length == length, "a buffer has the wrong type or length");
    return {static_cast<const int32_t*>(buffer.data), length, buffer.beyond};
  }

  const Call& call_;
  int64_t index_[kMostBatchAxes];
  BlockLdl ldl_;
};

#include "generated/method.h"

}  // namespace

const char* tdopf::interior::TDOPF_WORK(const Call& call, Claim claim, void* queue) try {
  require(call.sizes == kSizes, "the number of sizes is wrong");
  Job job(call);
  for (int64_t begin, end; claim(queue, &begin, &end);) {
    for (int64_t scenario = begin; scenario < end; ++scenario) {
      job.select(scenario);
      call.entry == 0 ? optimise(job) : respond(job);
    }
  }
  return nullptr;
} catch (const Failure& failure) {
  return failure.what;
}
