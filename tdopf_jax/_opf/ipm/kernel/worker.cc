// One thread's share of a call of the optimiser. The interior-point method itself is generated from
// Python, and this file gives it its arrays and its linear algebra. It is compiled once for each
// instruction set, with TDOPF_WORK as the name of its entry point.

#include "call.h"
#include "generated/constants.h"
// This comes last, since it uses those constants.
#include "block_ldl.h"

namespace {

using namespace tdopf::interior;

// What the generated method sees of one scenario: its operands and results, a pool of arrays, and
// the factorisation. The generated code passes the job as the first argument of such calls, so
// several methods have a `Job&` that they do not use.
class Job : public Pool {
 public:
  explicit Job(const Call& call) : size(call.size), call_(call), ldl_(call.threads) {}

  // Turns to another scenario of the batch.
  void select(int64_t scenario) {
    for (int axis = call_.batch_axes - 1; axis >= 0; --axis) {
      index_[axis] = scenario % call_.batch[axis];
      scenario /= call_.batch[axis];
    }
  }

  // Returns an operand as a number (V), a Vector or Indices.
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

  // Passes an iteration's figures to the watcher. It is also where an interrupted call ends.
  template <class... Figures>
  void report(Job&, Figures... figures) const {
    require(!call_.interrupted(call_.watch), "interrupted");
    const double values[] = {figures[0]...};
    if (call_.watcher) call_.watcher(values, sizeof...(figures));
  }

  const int64_t* const size;

 private:
  // The selected scenario's part of a buffer of doubles.
  double* numbers(const Buffer& buffer, int64_t length) const {
    require(!buffer.indices && buffer.length == length, "a buffer has the wrong type or length");
    int64_t offset = 0;
    for (int axis = 0; axis < call_.batch_axes; ++axis)
      offset += index_[axis] * buffer.stride[axis];
    return static_cast<double*>(buffer.data) + offset;
  }
  // The null pointer's type picks the overload for `read`.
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
  require(call.size_count == kSizes, "the number of sizes is wrong");
  Job job(call);
  int64_t begin;
  int64_t end;
  while (claim(queue, &begin, &end)) {
    for (int64_t scenario = begin; scenario < end; ++scenario) {
      job.select(scenario);
      if (call.entry == 0)
        optimise(job);
      else
        respond(job);
    }
  }
  return nullptr;
} catch (const Failure& failure) {
  return failure.what;
}
