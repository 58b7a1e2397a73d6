// LDL' factors of the optimiser's Newton matrix, which is symmetric, indefinite and made of 4x4
// blocks. block_ldl.py does the same in JAX.
//
// A node is four rows and columns of the matrix. There is no pivoting between nodes. Within one, a
// matrix G is found that makes G A G' diagonal, where A is the pivot block. The factors hold G in
// place of A, and G times each block to the right of it.
#pragma once

#include "schedule.h"
#include "vector.h"

namespace {

typedef double Row __attribute__((vector_size(32), aligned(8)));

struct Block {
  Row row[4];
};

// The sum of the rows, each times its entry of `weights`.
TDOPF_INLINE Row combined(const Block& m, const Row& weights) {
  return (weights[0] * m.row[0] + weights[1] * m.row[1]) +
         (weights[2] * m.row[2] + weights[3] * m.row[3]);
}

// Before version 12, GCC has only its own spelling.
#if defined(__clang__) || __GNUC__ >= 12
#define TDOPF_SHUFFLE __builtin_shufflevector
#else
typedef long long Places __attribute__((vector_size(sizeof(Row))));
#define TDOPF_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Places{__VA_ARGS__})
#endif

TDOPF_INLINE Block transposed(const Block& m) {
  const Row& a = m.row[0];
  const Row& b = m.row[1];
  const Row& c = m.row[2];
  const Row& d = m.row[3];
  const Row even_ab = TDOPF_SHUFFLE(a, b, 0, 4, 2, 6);
  const Row odd_ab = TDOPF_SHUFFLE(a, b, 1, 5, 3, 7);
  const Row even_cd = TDOPF_SHUFFLE(c, d, 0, 4, 2, 6);
  const Row odd_cd = TDOPF_SHUFFLE(c, d, 1, 5, 3, 7);
  return {{TDOPF_SHUFFLE(even_ab, even_cd, 0, 1, 4, 5), TDOPF_SHUFFLE(odd_ab, odd_cd, 0, 1, 4, 5),
           TDOPF_SHUFFLE(even_ab, even_cd, 2, 3, 6, 7), TDOPF_SHUFFLE(odd_ab, odd_cd, 2, 3, 6, 7)}};
}

TDOPF_INLINE Row row_sums(const Block& m) {
  const Block t = transposed(m);
  return (t.row[0] + t.row[1]) + (t.row[2] + t.row[3]);
}

// Returns a whole diagonal block from its stored upper triangle, with `diagonal` added to it.
TDOPF_INLINE Block symmetric(const Block& upper, const Row& diagonal) {
  Block full = transposed(upper);
#pragma GCC unroll 4
  for (int i = 0; i < 4; ++i) {
    full.row[i] += upper.row[i];
    full.row[i][i] = upper.row[i][i] + diagonal[i];
  }
  return full;
}

// Finds g such that g a g' is diagonal, and the inverse of that diagonal, with complete pivoting.
TDOPF_INLINE void diagonalise(Block a, Block& g, Row& inverse_pivots) {
  Block basis = {{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};
  int remaining[4] = {0, 1, 2, 3};  // the first `count` are the rows that are not yet eliminated
#pragma GCC unroll 4
  for (int count = 4; count > 0; --count) {
    // Find the largest entry on the diagonal, at `best`, and off it, at (`first`, `second`).
    int best = 0;
    int first = 0;
    int second = 0;
    double largest_on = -1;
    double largest_off = -1;
#pragma GCC unroll 4
    for (int i = 0; i < count; ++i) {
      const double* const row = (const double*)&a.row[remaining[i]];
      if (const double size = __builtin_fabs(row[remaining[i]]); size > largest_on) {
        largest_on = size;
        best = i;
      }
#pragma GCC unroll 4
      for (int j = i + 1; j < count; ++j) {
        if (const double size = __builtin_fabs(row[remaining[j]]); size > largest_off) {
          largest_off = size;
          first = i;
          second = j;
        }
      }
    }
    // If the diagonal is too small, adding one row and column to another makes a large pivot.
    if (largest_on < kPivotThreshold * largest_off) {
      best = first;
      const int i = remaining[first];
      const int j = remaining[second];
      const double sign = a.row[i][j] * (a.row[i][i] + a.row[j][j]) < 0 ? -1 : 1;
      a.row[i] += sign * a.row[j];
      basis.row[i] += sign * basis.row[j];
      a.row[i][i] += sign * a.row[i][j];
    }
    const int pivot = remaining[best];
    remaining[best] = remaining[count - 1];
    const Row row = a.row[pivot];
    const Row direction = basis.row[pivot];
    const double* const entries = (const double*)&a.row[pivot];
    const double inverse = 1 / entries[pivot];
    g.row[count - 1] = direction;
    inverse_pivots[count - 1] = inverse;
#pragma GCC unroll 4
    for (int i = 0; i < count - 1; ++i) {
      const double multiplier = entries[remaining[i]] * inverse;
      a.row[remaining[i]] -= multiplier * row;
      basis.row[remaining[i]] -= multiplier * direction;
    }
  }
}

// A supernode is a run of nodes whose rows have the same later columns. They update a block together,
// so that it is read once for them all. Rows with few entries gain nothing from that.
constexpr int kMostRows = 6;
constexpr int kLeastEntries = 8;

// Some factored rows, from the column of the row that they update.
template <int kMost>
struct Sources {
  // Subtracts their updates from the targets, which belong to their columns from `first` on.
  template <int kTargets>
  TDOPF_INLINE void subtract_from(Block* const (&targets)[kTargets], int first) const {
    Row sums[4 * kTargets];
#pragma GCC unroll 8
    for (int n = 0; n < 4 * kTargets; ++n) sums[n] = targets[n / 4]->row[n % 4];
    for (int row = 0; row < count; ++row) {
      const Block* const blocks = tail[row] + first;
#pragma GCC unroll 4
      for (int m = 0; m < 4; ++m) {
        const double* const weights = (const double*)&scaled[row].row[m];
#pragma GCC unroll 8
        for (int n = 0; n < 4 * kTargets; ++n) sums[n] -= weights[n % 4] * blocks[n / 4].row[m];
      }
    }
#pragma GCC unroll 8
    for (int n = 0; n < 4 * kTargets; ++n) targets[n / 4]->row[n % 4] = sums[n];
  }

  int count;
  const Block* tail[kMost];
  Block scaled[kMost];  // the first block of each tail, over its pivots
};

// Nodes are numbered in the order of their elimination. A node's entries are its blocks to the
// right of the diagonal, by rising column. An array of blocks has the diagonal ones and then the
// entries.
class BlockLdl {
 public:
  explicit BlockLdl(int most_threads) : schedule_(most_threads) {}

  // Takes the matrix's pattern: where each node's entries `start`, and each entry's `column`. It is
  // analysed the first time, and must be the same afterwards. `by_position` is any array with an
  // element for each row of the matrix, whose length is checked.
  void use(const Indices& start, const Indices& column, const Vector& by_position) {
    if (!start_) analyse(start, column);
    require(start.data == start_ && column.data == column_ && by_position.length == 4 * nodes_,
            "the sizes disagree");
  }

  // Factors `matrix` plus `diagonal`. A node's arithmetic is the same on any number of threads.
  void factor(const Vector& matrix, const Vector& diagonal, const Vector& factors,
              const Vector& inverse_pivots) {
    const Arrays arrays{blocks(matrix), (const Row*)diagonal.data, blocks(factors),
                        (Row*)inverse_pivots.data};
    schedule_.run([&](int begin, int end, int thread) {
      factor_nodes(arrays, begin, end, place_ + nodes_ * thread);
    });
  }

  // Solves with the factors, by forward and then back substitution.
  TDOPF_PASS void substitute(const Vector& factors, const Vector& inverse_pivots, const Vector& rhs,
                             const Vector& solution) const {
    const Block* const own = blocks(factors);
    const Block* const entries = own + nodes_;
    const Row* const inverses = (const Row*)inverse_pivots.data;
    Row* const x = (Row*)solution.data;
    memcpy(x, rhs.data, sizeof(Row) * nodes_);
    for (int64_t node = 0; node < nodes_; ++node) {
      Block products;
      for (int i = 0; i < 4; ++i) products.row[i] = own[node].row[i] * x[node];
      const Row found = row_sums(products) * inverses[node];
      x[node] = found;
      for (int entry = start_[node]; entry < start_[node + 1]; ++entry)
        x[column_[entry]] -= combined(entries[entry], found);
    }
    for (int64_t node = nodes_ - 1; node >= 0; --node)
      x[node] = combined(own[node], x[node] - right_of_diagonal(entries, node, x) * inverses[node]);
  }

  // Multiplies a vector by `matrix` plus `diagonal`.
  TDOPF_PASS void multiply(const Vector& matrix, const Vector& diagonal, const Vector& vector,
                           const Vector& product) const {
    const Block* const own = blocks(matrix);
    const Block* const entries = own + nodes_;
    const Row* const x = (const Row*)vector.data;
    Row* const y = (Row*)product.data;
    memset(y, 0, sizeof(Row) * nodes_);
    for (int64_t node = 0; node < nodes_; ++node) {
      const Block block = symmetric(own[node], ((const Row*)diagonal.data)[node]);
      y[node] += combined(block, x[node]) + right_of_diagonal(entries, node, x);
      for (int entry = start_[node]; entry < start_[node + 1]; ++entry)
        y[column_[entry]] += combined(entries[entry], x[node]);
    }
  }

 private:
  // An earlier supernode that has entries in some of a later one's columns.
  struct Above {
    int32_t node;  // its first
    int32_t tail;  // how many entries each of its rows has, from the first of those columns on
  };

  struct Arrays {
    const Block* given;
    const Row* diagonal;
    Block* factors;
    Row* inverses;
  };

  // Factors a range of supernodes. Each first takes the updates from the earlier ones above it.
  // `place` is room for each column's place in the first row of the one that is being factored.
  TDOPF_PASS void factor_nodes(const Arrays arrays, int first_node, int end_node, int32_t* place) {
    Block* const own = arrays.factors;
    Block* const entries = own + nodes_;
    for (int head = first_node; head < end_node; head = end_of_[head]) {
      const int end = end_of_[head];
      for (int node = head; node < end; ++node)
        own[node] = symmetric(arrays.given[node], arrays.diagonal[node]);
      for (int entry = start_[head]; entry < start_[end]; ++entry)
        entries[entry] = arrays.given[nodes_ + entry];
      for (int entry = start_[head]; entry < start_[head + 1]; ++entry)
        place[column_[entry]] = entry - start_[head];

      for (int at = above_start_[head]; at < above_start_[head + 1]; ++at) {
        const int earlier = above_[at].node;
        const int rows = end_of_[earlier] - earlier;
        const int32_t* const row_end = column_ + start_[earlier + 1];
        if (earlier < first_node) schedule_.wait_for(earlier);
        for (int tail = above_[at].tail; tail > 0 && row_end[-tail] < end; --tail)
          update(arrays, earlier, rows, tail, head, place);
      }
      for (int node = head; node < end; ++node) {
        if (node > head)
          update(arrays, head, node - head, start_[node + 1] - start_[node] + 1, head, place);
        diagonalise(own[node], own[node], arrays.inverses[node]);
        for (int entry = start_[node]; entry < start_[node + 1]; ++entry) {
          const Block block = entries[entry];
          for (int i = 0; i < 4; ++i) entries[entry].row[i] = combined(block, own[node].row[i]);
        }
      }
    }
  }

  // Updates one row of the supernode at `head` from some `rows`, which begin with `earlier` and end
  // in the same `tail` columns. The first of those columns names the row.
  TDOPF_INLINE void update(const Arrays& arrays, int earlier, int rows, int tail, int head,
                           const int32_t* place) const {
    if (rows == 1)
      update_from<1>(arrays, earlier, 1, tail, head, place);
    else
      update_from<kMostRows>(arrays, earlier, rows, tail, head, place);
  }

  template <int kMost>
  TDOPF_INLINE void update_from(const Arrays& arrays, int earlier, int rows, int tail, int head,
                                const int32_t* place) const {
    Block* const entries = arrays.factors + nodes_;
    const int32_t* const column = column_ + start_[earlier + 1] - tail;
    const int node = column[0];
    // Each row of a supernode lacks one more of the first row's leading columns.
    const int64_t row_start = start_[node] - (node - head);
    Sources<kMost> sources;
    sources.count = rows;
    for (int row = 0; row < rows; ++row) {
      sources.tail[row] = entries + start_[earlier + row + 1] - tail;
      const Row inverse = arrays.inverses[earlier + row];
      for (int m = 0; m < 4; ++m)
        sources.scaled[row].row[m] = sources.tail[row]->row[m] * inverse[m];
    }
    sources.template subtract_from<1>({arrays.factors + node}, 0);
    const auto target = [&](int at) { return entries + row_start + place[column[at]]; };
    int at = 1;
    for (; at + 1 < tail; at += 2)
      sources.template subtract_from<2>({target(at), target(at + 1)}, at);
    if (at < tail) sources.template subtract_from<1>({target(at)}, at);
  }

  // The product of a node's entries with x.
  TDOPF_INLINE Row right_of_diagonal(const Block* entries, int64_t node, const Row* x) const {
    Block products{};
    for (int entry = start_[node]; entry < start_[node + 1]; ++entry)
      for (int i = 0; i < 4; ++i) products.row[i] += entries[entry].row[i] * x[column_[entry]];
    return row_sums(products);
  }

  Block* blocks(const Vector& array) const {
    require(array.length == 16 * (nodes_ + start_[nodes_]), "the sizes disagree");
    return (Block*)array.data;
  }

  // Checks the pattern, and finds its supernodes and the order of the work.
  void analyse(const Indices& start, const Indices& column) {
    nodes_ = start.length - 1;
    require(nodes_ > 0 && column.beyond <= nodes_ && start.beyond <= column.length + 1,
            "the pattern has an index out of range");
    for (int node = 0; node < nodes_; ++node) {
      require(start.data[node] <= start.data[node + 1], "the pattern's entries are out of order");
      for (int entry = start.data[node]; entry < start.data[node + 1]; ++entry)
        require(column.data[entry] > node, "the pattern has an entry below the diagonal");
    }
    head_of_ = arena_.array<int32_t>(nodes_);
    end_of_ = arena_.array<int32_t>(nodes_);
    above_start_ = arena_.array<int32_t>(nodes_ + 2);
    above_ = arena_.array<Above>(column.length);
    require(!arena_.exhausted(), "out of memory");
    find_supernodes(start.data, column.data);
    list_above(start.data, column.data);
    schedule_.plan(nodes_, start.data, column.data, end_of_, arena_);
    place_ = arena_.array<int32_t>(nodes_ * schedule_.threads());
    require(!arena_.exhausted(), "out of memory");
    memset(place_, 0, sizeof(int32_t) * nodes_ * schedule_.threads());
    start_ = start.data;
    column_ = column.data;
  }

  void find_supernodes(const int32_t* start, const int32_t* column) {
    for (int head = 0, end; head < nodes_; head = end) {
      for (end = head + 1; end < nodes_ && end - head < kMostRows; ++end) {
        const int entries = start[end] - start[end - 1];
        const bool goes_on = entries >= kLeastEntries && column[start[end - 1]] == end &&
                             start[end + 1] - start[end] == entries - 1;
        if (!goes_on) break;
      }
      for (int node = head; node < end; ++node) {
        head_of_[node] = head;
        end_of_[node] = end;
      }
    }
  }

  // Lists the supernodes above each one, by a counting sort.
  void list_above(const int32_t* start, const int32_t* column) {
    const auto each_pair = [&](auto use) {
      for (int head = 0; head < nodes_; head = end_of_[head]) {
        const int end = end_of_[head];
        for (int entry = start[end - 1]; entry < start[end]; ++entry) {
          const int later = head_of_[column[entry]];
          if (entry == start[end - 1] || later != head_of_[column[entry - 1]])
            use(later, Above{head, start[end] - entry});
        }
      }
    };
    memset(above_start_, 0, sizeof(int32_t) * (nodes_ + 2));
    each_pair([&](int later, Above) { ++above_start_[later + 2]; });
    for (int node = 0; node < nodes_; ++node) above_start_[node + 2] += above_start_[node + 1];
    each_pair([&](int later, Above above) { above_[above_start_[later + 1]++] = above; });
  }

  Arena arena_;
  Schedule schedule_;
  int64_t nodes_ = 0;
  const int32_t* start_ = nullptr;
  const int32_t* column_ = nullptr;
  int32_t* head_of_ = nullptr;      // by node, the first of its supernode
  int32_t* end_of_ = nullptr;       // by node, the first of the next supernode
  int32_t* above_start_ = nullptr;  // by head, where its part of `above_` starts
  int32_t* place_ = nullptr;        // by thread, its room for `factor_nodes`
  Above* above_ = nullptr;
};

}  // namespace
