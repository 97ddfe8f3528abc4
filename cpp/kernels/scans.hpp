// Plain passes over contiguous numbers.
#pragma once

#include <cstddef>

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"
#include "kernels/tuning.hpp"

namespace tensketch::TENSKETCH_LEVEL {

template <class T>
void convert_doubles(Size count, const std::byte* from, Size ahead, T* __restrict out) {
  constexpr Size kBytes = sizeof(double);
  constexpr Size kStep = 4 * kCacheLine / kBytes;
  const auto convert = [&](Size i) {
    double number = 0;
    __builtin_memcpy(&number, from + i * kBytes, kBytes);
    out[i] = static_cast<T>(number);
  };
  Size done = 0;
  for (; done + kStep <= count; done += kStep) {
    fetch_ahead(from, ahead + done * kBytes, kStep * kBytes);
    for (Size i = 0; i < kStep; ++i) convert(done + i);
  }
  fetch_ahead(from, ahead + done * kBytes, (count - done) * kBytes);
  for (; done < count; ++done) convert(done);
}

template <class T, class Stored>
void scale_values(Size count, const Stored* __restrict values, double scale, T* __restrict out) {
  constexpr Size kStep = 2 * kCacheLine / Size{sizeof(Stored)};
  Size done = 0;
  for (; done + kStep <= count; done += kStep) {
    fetch_ahead(values + done, 2 * tuning::kFetchBytes, 2 * kCacheLine);
    for (Size i = done; i < done + kStep; ++i) out[i] = static_cast<T>(scale * values[i]);
  }
  fetch_ahead(values + done, 2 * tuning::kFetchBytes, 2 * kCacheLine);
  for (; done < count; ++done) out[done] = static_cast<T>(scale * values[done]);
}

template <class T>
T sum_squares(Size count, const T* values, T* largest) {
  constexpr int kChains = 4;
  Vector<T> sums[kChains] = {};
  Vector<T> most[kChains] = {};
  Size i = 0;
  for (; i + kChains * kLanes<T> <= count; i += kChains * kLanes<T>) {
    fetch_ahead(values + i, tuning::kFetchBytes, kChains * kVectorBytes);
    TENSKETCH_UNROLL
    for (int chain = 0; chain < kChains; ++chain) {
      const Vector<T> value = load(values + i + chain * kLanes<T>);
      const Vector<T> size = value > -value ? value : -value;
      most[chain] = size > most[chain] ? size : most[chain];
      sums[chain] += value * value;
    }
  }
  T sum = 0;
  const auto see = [&](T size) { *largest = size > *largest ? size : *largest; };
  for (; i < count; ++i) {
    sum += values[i] * values[i];
    see(values[i] < 0 ? -values[i] : values[i]);
  }
  const Vector<T> total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  for (const Vector<T>& chain : most) most[0] = chain > most[0] ? chain : most[0];
  for (Size lane = 0; lane < kLanes<T>; ++lane) {
    sum += total[lane];
    see(most[0][lane]);
  }
  return sum;
}

}  // namespace tensketch::TENSKETCH_LEVEL
