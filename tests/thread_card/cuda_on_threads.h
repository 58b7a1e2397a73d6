// What the kernels use of CUDA, with a POSIX thread for each of a GPU's. All blocks run at once.
//
// The program reads its buffers from stdin, runs the kernel, and writes them back to stdout. Each
// buffer has its own allocation, and working memory begins as NaNs, so that a stray read shows.
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#define __global__
#define __device__
// GCC's ThreadSanitizer does not see a struct that is passed to a function that is not inlined.
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __align__(bytes)
#define __shared__ __thread
// The kernels' `extern __shared__ char shared_memory[]` then declares a pointer for each thread.
#define shared_memory (*block_memory)

extern "C" {
float fmaf(float, float, float), fabsf(float), rintf(float), sqrtf(float);
double fma(double, double, double), fabs(double), rint(double), sqrt(double);
void* malloc(size_t) noexcept;
int atoi(const char*) noexcept;
long atol(const char*) noexcept;
}

struct Index {
  int x;
};

struct ThreadBlock {
  pthread_barrier_t whole[2], warps[32];
  char* memory;
  int votes[1024];
  double offered[1024];
};

__thread Index threadIdx, blockIdx;
__thread char (*block_memory)[];
__thread ThreadBlock* own_block;
Index gridDim, blockDim;
int warpSize;

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// Two barriers take turns. With one, ThreadSanitizer would order a thread that wakes late after
// all that a quicker one has done up to the next barrier, and so miss their races.
inline void __syncthreads() {
  static __thread int turn;
  pthread_barrier_wait(&own_block->whole[turn ^= 1]);
}

inline void __barrier_sync(int) { __syncthreads(); }

inline bool __syncthreads_or(bool vote) {
  own_block->votes[threadIdx.x] = vote;
  __syncthreads();
  bool any = false;
  for (int thread = 0; thread < blockDim.x; ++thread) any |= own_block->votes[thread];
  __syncthreads();
  return any;
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int distance) {
  pthread_barrier_t* const warp = &own_block->warps[threadIdx.x / warpSize];
  own_block->offered[threadIdx.x] = value;
  pthread_barrier_wait(warp);
  value = own_block->offered[threadIdx.x ^ distance];
  pthread_barrier_wait(warp);
  return value;
}

inline int atomicAdd(int* entry, int more) {
  return __atomic_fetch_add(entry, more, __ATOMIC_RELAXED);
}

inline int atomicCAS(int* entry, int expected, int value) {
  __atomic_compare_exchange_n(entry, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
  return expected;
}

inline int atomicMin(int* entry, int value) {
  int seen = atomicAdd(entry, 0);
  while (value < seen) {
    const int before = atomicCAS(entry, seen, value);
    if (before == seen) break;
    seen = before;
  }
  return seen;
}

struct Buffer {
  template <class T>
  operator T*() const {
    return static_cast<T*>(data);
  }
  void* data;
  long bytes;
};

Buffer buffers[128];
void call_kernel();

struct Thread {
  pthread_t handle;
  int block, number;
  ThreadBlock* shared;
};

void* run_thread(void* given) {
  const Thread& thread = *static_cast<Thread*>(given);
  threadIdx.x = thread.number;
  blockIdx.x = thread.block;
  own_block = thread.shared;
  block_memory = reinterpret_cast<char(*)[]>(own_block->memory);
  call_kernel();
  return nullptr;
}

// The arguments are the blocks, their threads, the warp, the shared bytes, and each buffer's bytes.
int main(int count, char** arguments) {
  gridDim.x = atoi(arguments[1]);
  blockDim.x = atoi(arguments[2]);
  warpSize = atoi(arguments[3]);
  const int shared_bytes = atoi(arguments[4]);
  const int buffer_count = count - 5;
  for (int k = 0; k < buffer_count; ++k) {
    const long bytes = atol(arguments[5 + k]);
    buffers[k] = {malloc(bytes), bytes};
    if (long(fread(buffers[k].data, 1, bytes, stdin)) != bytes) return 3;
  }

  pthread_attr_t small_stack;
  pthread_attr_init(&small_stack);
  pthread_attr_setstacksize(&small_stack, 1 << 20);
  Thread* const threads = static_cast<Thread*>(malloc(sizeof(Thread) * gridDim.x * blockDim.x));
  for (int block = 0; block < gridDim.x; ++block) {
    ThreadBlock* const shared = static_cast<ThreadBlock*>(malloc(sizeof(ThreadBlock)));
    for (pthread_barrier_t& whole : shared->whole) pthread_barrier_init(&whole, nullptr, blockDim.x);
    for (pthread_barrier_t& warp : shared->warps) pthread_barrier_init(&warp, nullptr, warpSize);
    shared->memory = static_cast<char*>(memset(malloc(shared_bytes), 0xff, shared_bytes));
    for (int number = 0; number < blockDim.x; ++number) {
      Thread& thread = threads[block * blockDim.x + number];
      thread = {{}, block, number, shared};
      if (pthread_create(&thread.handle, &small_stack, run_thread, &thread)) return 4;
    }
  }
  for (int k = 0; k < gridDim.x * blockDim.x; ++k) pthread_join(threads[k].handle, nullptr);
  for (int k = 0; k < buffer_count; ++k) fwrite(buffers[k].data, 1, buffers[k].bytes, stdout);
}
