// Loops over non-zeros. They branch on where a fibre ends only if fibres are long: most fibres of
// real data have one or two entries, in no order that a CPU could predict.
#pragma once

#include "base/read_ahead.hpp"
#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

constexpr int kLeafTile = 4;
// So many entries of one fibre, or for one row, are summed in registers: a word of flags.
constexpr int kRun = 8;
// From this mean length of the fibres, such runs save more than their mispredicted ends cost.
constexpr Size kLongFibre = 20;

template <class T, int Vectors>
TENSKETCH_INLINE void prefetch_row(const T* row) {
  constexpr Size kLine = 64 / static_cast<Size>(sizeof(T));
  TENSKETCH_UNROLL
  for (Size at = 0; at < Vectors * kLanes<T>; at += kLine) __builtin_prefetch(row + at);
}

// How many steps ahead to fetch, in a loop whose step waits for this many vectors.
constexpr Size rows_ahead(Size vectors) {
  const Size rows = tuning::kRowBytesAhead / (vectors * kVectorBytes);
  if (rows < tuning::kFewestRowsAhead) return tuning::kFewestRowsAhead;
  return rows < tuning::kMostRowsAhead ? rows : tuning::kMostRowsAhead;
}

template <class T, int Vectors>
TENSKETCH_INLINE void add_scaled(T* to, T scale, const T* from) {
  TENSKETCH_UNROLL
  for (int v = 0; v < Vectors; ++v) {
    store(to + v * kLanes<T>, load(to + v * kLanes<T>) + scale * load(from + v * kLanes<T>));
  }
}

// Calls body(column, vectors, stride) for tiles that cover a padded row. Where one tile does, the
// stride is a constant, which saves three multiplications for each entry.
template <class T, class Body>
TENSKETCH_INLINE void for_row_tiles(Size width, const Body& body) {
  if (width <= kLeafTile * kLanes<T>) {
    with_constant<kLeafTile>(width / kLanes<T>, [&](auto vectors) {
      body(0, vectors, Constant<vectors.kValue * kLanes<T>>{});
    });
    return;
  }
  for_tiles<kLeafTile>(width / kLanes<T>,
                       [&](Size first, auto vectors) { body(first * kLanes<T>, vectors, width); });
}

TENSKETCH_INLINE std::uint64_t flag_run(const std::uint8_t* flags) {
  std::uint64_t word = 0;
  __builtin_memcpy(&word, flags, kRun);
  return word;
}

TENSKETCH_INLINE bool has_long_fibres(const std::uint8_t* opens, Size count) {
  Size fibres = 0;
  for (Size e = 0; e + kRun <= count && fibres * kLongFibre <= count; e += kRun) {
    fibres += static_cast<Size>((flag_run(opens + e) * 0x0101010101010101) >> 56);
  }
  return fibres * kLongFibre <= count;
}

// sum += the kRun rows times their values, in two chains so that neither waits for long.
template <class T, int Vectors, class Row>
TENSKETCH_INLINE void add_run(Vector<T> (&sum)[Vectors], Row* const* rows, const T* values) {
  TENSKETCH_UNROLL
  for (int v = 0; v < Vectors; ++v) {
    Vector<T> chains[2] = {};
    TENSKETCH_UNROLL
    for (int i = 0; i < kRun; ++i) chains[i % 2] += values[i] * load(rows[i] + v * kLanes<T>);
    sum[v] += chains[0] + chains[1];
  }
}

// Gives the non-zeros, with their rows of `matrix`, to step(row, value, opens); or two at a time to
// pair(rows, values, opens); or, for kRun of them that continue a fibre, to run(rows, values).
template <int Vectors, class T, class Row, class Step, class Pair, class Run>
TENSKETCH_INLINE void for_leaves(const Leaves<T>& leaves, Row* matrix, Size width, const Step& step,
                                 const Pair& pair, const Run& run) {
  const auto row_of = [&](Size e) { return matrix + leaves.ids[e] * width; };
  const auto batch = [&](Size e) {
    constexpr int kBatch = tuning::kLeavesAtOnce;
    Row* rows[kBatch];
    Size opens[kBatch];
    TENSKETCH_UNROLL
    for (int i = 0; i < kBatch; ++i) {
      rows[i] = in_register(row_of(e + i));
      opens[i] = in_register<Size>(leaves.opens[e + i]);
    }
    TENSKETCH_UNROLL
    for (int i = 0; i < kBatch; i += 2) pair(rows + i, leaves.values + e + i, opens + i);
  };
  step(row_of(0), leaves.values[0], 0);
  const Size last = leaves.count - tuning::kLeavesAtOnce;
  // The fetching runs on into the next call's entries.
  constexpr Size kAhead = rows_ahead(Vectors);
  const Size last_fetching = leaves.readable - kAhead - tuning::kLeavesAtOnce;
  Size e = 1;
  for (const Size end = has_long_fibres(leaves.opens, leaves.count) ? leaves.count : 0;
       e + kRun <= end; e += kRun) {
    if (e + kRun + kAhead <= leaves.readable) {
      TENSKETCH_UNROLL
      for (int i = 0; i < kRun; ++i) prefetch_row<T, Vectors>(row_of(e + i + kAhead));
    }
    if (flag_run(leaves.opens + e) != 0) {
      for (int i = 0; i < kRun; i += tuning::kLeavesAtOnce) batch(e + i);
      continue;
    }
    Row* rows[kRun];
    TENSKETCH_UNROLL
    for (int i = 0; i < kRun; ++i) rows[i] = in_register(row_of(e + i));
    run(rows, leaves.values + e);
  }
  for (const Size end = last_fetching < last ? last_fetching : last; e <= end;
       e += tuning::kLeavesAtOnce) {
    TENSKETCH_UNROLL
    for (int i = 0; i < tuning::kLeavesAtOnce; ++i) {
      prefetch_row<T, Vectors>(row_of(e + i + kAhead));
    }
    batch(e);
  }
  for (; e <= last; e += tuning::kLeavesAtOnce) batch(e);
  for (; e < leaves.count; ++e) step(row_of(e), leaves.values[e], leaves.opens[e]);
}

template <int Vectors, class T, class Stride>
void gather_tile(const Leaves<T> leaves, const T* factor, Stride stride, T* out) {
  static constexpr T kKeep[2] = {1, 0};
  const Size width = stride;
  Vector<T> sum[Vectors] = {};
  const auto step = [&](const T* row, T value, Size opens) {
    const T keep = kKeep[opens];
    out += opens * width;
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      sum[v] = sum[v] * keep + value * load(row + v * kLanes<T>);
      store(out + v * kLanes<T>, sum[v]);
    }
  };
  // The second sum does not wait for the first, which halves the chain that sets the pace.
  const auto pair = [&](const T* const* rows, const T* values, const Size* opens) {
    T* const first = out + opens[0] * width;
    out = first + opens[1] * width;
    const T keep[3] = {kKeep[opens[0]], kKeep[opens[1]], kKeep[opens[0] | opens[1]]};
    const T scales[2] = {values[0], values[1]};
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      const Vector<T> early = scales[0] * load(rows[0] + v * kLanes<T>);
      const Vector<T> both = early * keep[1] + scales[1] * load(rows[1] + v * kLanes<T>);
      store(first + v * kLanes<T>, sum[v] * keep[0] + early);
      sum[v] = sum[v] * keep[2] + both;
      store(out + v * kLanes<T>, sum[v]);
    }
  };
  for_leaves<Vectors>(leaves, factor, width, step, pair,
                      [&](const T* const* rows, const T* values) {
                        add_run<T>(sum, rows, values);
                        TENSKETCH_UNROLL
                        for (int v = 0; v < Vectors; ++v) store(out + v * kLanes<T>, sum[v]);
                      });
}

template <class T>
void gather_leaves(const Leaves<T>& leaves, const T* factor, Size width, T* out) {
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    gather_tile<vectors.kValue>(leaves, factor + column, stride, out + column);
  });
}

template <int Vectors, class T, class Stride>
void scatter_tile(const Leaves<T> leaves, const T* rows, Stride stride, T* out) {
  const Size width = stride;
  const auto step = [&](T* row, T value, Size opens) {
    rows += opens * width;
    add_scaled<T, Vectors>(row, value, rows);
  };
  const auto pair = [&](T* const* to, const T* values, const Size* opens) {
    step(to[0], values[0], opens[0]);
    step(to[1], values[1], opens[1]);
  };
  for_leaves<Vectors>(leaves, out, width, step, pair, [&](T* const* to, const T* values) {
    T own[Vectors * kLanes<T>];  // which no store can change, so it stays in registers
    __builtin_memcpy(own, rows, sizeof(own));
    TENSKETCH_UNROLL
    for (int i = 0; i < kRun; ++i) add_scaled<T, Vectors>(to[i], values[i], own);
  });
}

template <class T>
void scatter_leaves(const Leaves<T>& leaves, const T* rows, Size width, T* out) {
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    scatter_tile<vectors.kValue>(leaves, rows + column, stride, out + column);
  });
}

template <int Vectors, class T, class Stride>
void scaled_rows_tile(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                      Stride stride, T* out) {
  const Size width = stride;
  const auto row_of = [&](Size e) { return out + to[e] * width; };
  const auto add = [&](Size e, T* row) {
    add_scaled<T, Vectors>(row, values[e], rows + from[e] * width);
  };
  constexpr Size kAhead = rows_ahead(2 * Vectors);
  const Size fetched = count > kAhead ? count - kAhead : 0;
  for (Size e = 0; e < count - fetched; ++e) prefetch_row<T, Vectors>(row_of(e));
  read_ahead<tuning::kLeavesAtOnce>(0, fetched, row_of, [&](Size e, T* row) {
    prefetch_row<T, Vectors>(row_of(e + kAhead));
    add(e, row);
  });
  for (Size e = fetched; e < count; ++e) add(e, row_of(e));
}

// Where many entries in a row go to one place, each would wait for the store of the one before.
template <int Vectors, class T, class Stride>
void scaled_runs_tile(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                      Stride stride, T* out) {
  const Size width = stride;
  for (Size e = 0; e < count;) {
    const Id place = to[e];
    const auto continues = [&] {
      Id changes = 0;
      for (Size i = 0; i < kRun; ++i) changes |= to[e + i] ^ place;
      return changes == 0;
    };
    Vector<T> sum[Vectors] = {};
    for (; e + kRun <= count && continues(); e += kRun) {
      const T* run[kRun];
      TENSKETCH_UNROLL
      for (int i = 0; i < kRun; ++i) run[i] = rows + from[e + i] * width;
      add_run<T>(sum, run, values + e);
    }
    for (; e < count && to[e] == place; ++e) {
      TENSKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        sum[v] += values[e] * load(rows + from[e] * width + v * kLanes<T>);
      }
    }
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      T* row = out + place * width + v * kLanes<T>;
      store(row, load(row) + sum[v]);
    }
  }
}

template <class T>
void add_scaled_rows(Size count, const T* values, const Id* from, const Id* to, const T* rows,
                     Size width, T* out) {
  Id changes = 0;
  for (Size e = 1; e < count; ++e) changes += static_cast<Id>(to[e] != to[e - 1]);
  for_row_tiles<T>(width, [&](Size column, auto vectors, auto stride) {
    const auto tile = changes * kLongFibre < count
                          ? scaled_runs_tile<vectors.kValue, T, decltype(stride)>
                          : scaled_rows_tile<vectors.kValue, T, decltype(stride)>;
    tile(count, values, from, to, rows + column, stride, out + column);
  });
}

// out[places[e]] += what product(e, to) writes, for each e. A run of equal places is summed first,
// or each entry would wait for the store of the one before. fetch(e) is called before `fetched`.
template <class T, int Vectors, class Place, class Product, class Fetch>
TENSKETCH_INLINE void add_to_places(Size count, const Place* places, T* out, Size width,
                                    const Product& product, Size fetched, const Fetch& fetch) {
  const auto add = [](T* row, const Vector<T>(&terms)[Vectors]) {
    TENSKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v)
      store(row + v * kLanes<T>, load(row + v * kLanes<T>) + terms[v]);
  };
  Vector<T> terms[Vectors];
  Size e = 0;
  for (; e + kRun <= count; e += kRun) {
    if (e + kRun <= fetched) {
      TENSKETCH_UNROLL
      for (int i = 0; i < kRun; ++i) fetch(e + i);
    }
    Place changes = 0;
    for (Size i = 0; i < kRun; ++i) changes |= places[e + i] ^ places[e];
    if (changes == 0) {
      Vector<T> sum[Vectors] = {};
      TENSKETCH_UNROLL
      for (int i = 0; i < kRun; ++i) {
        product(e + i, terms);
        for (int v = 0; v < Vectors; ++v) sum[v] += terms[v];
      }
      add(out + places[e] * width, sum);
      continue;
    }
    TENSKETCH_UNROLL
    for (int i = 0; i < kRun; i += 2) {
      T* const rows[2] = {in_register(out + places[e + i] * width),
                          in_register(out + places[e + i + 1] * width)};
      Vector<T> next[Vectors];
      product(e + i, terms);
      product(e + i + 1, next);
      add(rows[0], terms);
      add(rows[1], next);
    }
  }
  for (; e < count; ++e) {
    product(e, terms);
    add(out + places[e] * width, terms);
  }
}

// `modes` is a constant where the tables are few enough for their pointers to stay in registers.
template <int Vectors, class T, class Modes, class Stride>
void row_products_of_entries(const ElementwiseProducts<T> task, Modes modes, Size column,
                             Stride stride) {
  const Size width = stride;
  const T* const* __restrict tables = task.tables;
  const Id* const* __restrict ids = task.ids;
  const auto product = [&](Size e, Vector<T>(&to)[Vectors]) __attribute__((always_inline)) {
    for (int v = 0; v < Vectors; ++v) to[v] = task.values[e] - Vector<T>{};
    for (Size mode = 0; mode < modes; ++mode) {
      const T* row = tables[mode] + ids[mode][e] * width + column;
      for (int v = 0; v < Vectors; ++v) to[v] *= load(row + v * kLanes<T>);
    }
  };
  constexpr Size kAhead = tuning::kFewestRowsAhead;
  const auto fetch = [&](Size e) __attribute__((always_inline)) {
    const Size last = modes - 1;  // whose rows change most often in sorted entries
    prefetch_row<T, Vectors>(tables[last] + ids[last][e + kAhead] * width + column);
    prefetch_row<T, Vectors>(task.out + task.places[e + kAhead] * width + column);
  };
  add_to_places<T, Vectors>(task.count, task.places, task.out + column, width, product,
                            task.count - kAhead, fetch);
}

template <class T>
void add_row_products(const ElementwiseProducts<T>& task) {
  constexpr int kFewModes = 5;
  if (task.width == kLanes<T> && task.modes <= kFewModes) {
    with_constant<kFewModes>(task.modes, [&](auto modes) {
      row_products_of_entries<1>(task, modes, 0, Constant<kLanes<T>>{});
    });
    return;
  }
  for_tiles<kLeafTile>(task.width / kLanes<T>, [&](Size first, auto vectors) {
    row_products_of_entries<vectors.kValue>(task, task.modes, first * kLanes<T>, task.width);
  });
}

}  // namespace tensketch::TENSKETCH_LEVEL
