// Shares the nodes of a large factorisation (block_ldl.h) among threads.
//
// A node needs only its descendants in the elimination tree, and these come just before it. So the
// small subtrees are independent tasks, and go first. Each supernode above them is a task of its
// own, which can take its earlier updates while another thread finishes the one before it.
#pragma once

#include "call.h"
#include "vector.h"

namespace {

class Schedule {
 public:
  explicit Schedule(int most_threads) : threads_(most_threads) {}

  int threads() const { return threads_; }

  // Makes the tasks. The arrays are the matrix's pattern and its supernodes, as in BlockLdl.
  void plan(int64_t nodes, const int32_t* start, const int32_t* column, const int32_t* end_of,
            Arena& arena) {
    nodes_ = nodes;
    int64_t* const work = arena.array<int64_t>(nodes);
    int32_t* const size = arena.array<int32_t>(nodes);
    tasks_ = arena.array<Task>(nodes);
    task_of_ = arena.array<int32_t>(nodes);
    is_done_ = arena.array<bool>(nodes);
    require(!arena.exhausted(), "out of memory");
    const int64_t total = measure_subtrees(start, column, work, size);
    if (threads_ > total / kWorkForAThread) threads_ = int(total / kWorkForAThread);
    if (threads_ > kMostThreads) threads_ = kMostThreads;
    if (threads_ <= 1) {
      threads_ = 1;
      return;
    }
    for (int node = 0; node < nodes; ++node) work[node] = work[end_of[node] - 1];
    const int64_t small = total / (kSubtreesForAThread * threads_);
    for (int node = 0; node < nodes; ++node) {
      const bool is_root = start[node] == start[node + 1];
      if (work[node] <= small && (is_root || work[column[start[node]]] > small))
        add_task(node + 1 - size[node], node + 1);
    }
    for (int head = 0; head < nodes; head = end_of[head])
      if (work[head] > small) add_task(head, end_of[head]);
  }

  // Calls do_nodes(begin, end, thread) for ranges that together hold every node once.
  template <class DoNodes>
  void run(DoNodes do_nodes) {
    if (threads_ == 1) return do_nodes(0, int(nodes_), 0);
    memset(is_done_, 0, task_count_);
    int next = 0;
    auto take_tasks = [&](int thread) {
      for (int task; (task = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < task_count_;) {
        do_nodes(tasks_[task].begin, tasks_[task].end, thread);
        __atomic_store_n(is_done_ + task, true, __ATOMIC_RELEASE);
      }
    };
    using TakeTasks = decltype(take_tasks);
    const auto work = [](void* own, int thread) { (*static_cast<TakeTasks*>(own))(thread); };
    tdopf::interior::on_threads(threads_, work, &take_tasks);
  }

  // Waits until a node of another task has been factored. Tasks are taken in an order in which none
  // needs a later one, so this cannot wait for ever.
  TDOPF_INLINE void wait_for(int node) const {
    for (int tries = 0; !__atomic_load_n(is_done_ + task_of_[node], __ATOMIC_ACQUIRE); ++tries)
      if (tries > kTriesBeforeGivingWay) tdopf::interior::give_way();
  }

 private:
  // Work is counted in products of two blocks. This much takes about half a millisecond.
  static constexpr int64_t kWorkForAThread = 100'000;
  static constexpr int kMostThreads = 8;  // more would mostly wait for each other
  static constexpr int kSubtreesForAThread = 16;
  static constexpr int kTriesBeforeGivingWay = 2000;

  struct Task {
    int32_t begin;
    int32_t end;
  };

  // Finds the work and the number of nodes in each node's subtree, and returns the total work.
  int64_t measure_subtrees(const int32_t* start, const int32_t* column, int64_t* work,
                           int32_t* size) const {
    memset(work, 0, sizeof(*work) * nodes_);
    memset(size, 0, sizeof(*size) * nodes_);
    int64_t total = 0;
    for (int node = 0; node < nodes_; ++node) {
      const int64_t entries = start[node + 1] - start[node];
      const int64_t own = (entries + 1) * (entries + 2) / 2;
      total += own;
      work[node] += own;
      size[node] += 1;
      if (entries == 0) continue;
      const int parent = column[start[node]];
      work[parent] += work[node];
      size[parent] += size[node];
    }
    return total;
  }

  void add_task(int begin, int end) {
    for (int node = begin; node < end; ++node) task_of_[node] = task_count_;
    tasks_[task_count_++] = {begin, end};
  }

  int threads_;
  int64_t nodes_ = 0;
  Task* tasks_ = nullptr;
  int task_count_ = 0;
  int32_t* task_of_ = nullptr;  // by node
  bool* is_done_ = nullptr;     // by task
};

}  // namespace
