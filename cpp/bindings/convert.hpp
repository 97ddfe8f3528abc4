// Between NumPy's arrays and the core's views.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstdint>
#include <span>
#include <vector>

#include "base/buffer.hpp"
#include "base/errors.hpp"
#include "base/numbers.hpp"
#include "base/team.hpp"
#include "bindings/gil.hpp"
#include "formats/dense.hpp"
#include "ops/common/padded.hpp"

namespace tensketch::bindings {

namespace py = pybind11;

// Overloads on float32 and float64 take arrays of their own type first, and copy only if they must.
template <class T>
using Array =
    py::array_t<T, int{py::array::c_style} | int{py::detail::npy_api::NPY_ARRAY_ALIGNED_}>;

template <class T>
using Strided = py::array_t<T, 0>;

template <class T>
std::span<const T> as_span(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::vector<std::span<const T>> as_spans(const std::vector<Array<T>>& arrays) {
  std::vector<std::span<const T>> spans;
  spans.reserve(arrays.size());
  for (const auto& array : arrays) spans.push_back(as_span(array));
  return spans;
}

template <class T>
Matrix<const T> as_matrix(const Array<T>& array) {
  require(array.ndim() == 2, "expected a matrix");
  return {array.data(), array.shape(0), array.shape(1)};
}

template <class T>
std::vector<Matrix<const T>> as_matrices(const std::vector<Array<T>>& arrays) {
  std::vector<Matrix<const T>> matrices;
  matrices.reserve(arrays.size());
  for (const auto& array : arrays) matrices.push_back(as_matrix(array));
  return matrices;
}

inline NumberType number_type(const py::array& array) {
  const py::dtype type = array.dtype();
  require(type.attr("isnative").cast<bool>(), "the bytes must be in this machine's order");
  return {type.kind(), type.itemsize()};
}

inline DenseView as_dense_view(const py::array& array) {
  return {static_cast<const std::byte*>(array.data()),
          number_type(array),
          {array.shape(), array.shape() + array.ndim()},
          {array.strides(), array.strides() + array.ndim()}};
}

// A new matrix, and a view for the core to fill.
template <class T>
struct Output {
  Array<T> array;
  Matrix<T> view;

  Output(Size rows, Size cols) : array({rows, cols}), view{array.mutable_data(), rows, cols} {}
};

// An array that shares the buffer, and keeps it alive.
template <class T>
py::array hand_over(const Buffer<T>& buffer) {
  const py::capsule owner(new Buffer<T>(buffer),
                          [](void* held) { delete static_cast<Buffer<T>*>(held); });
  return py::array_t<T>(buffer.size(), buffer.data(), owner);
}

template <class T>
py::array read_only_view(const Buffer<T>& buffer) {
  py::array array = hand_over(buffer);
  array.attr("setflags")(py::arg("write") = false);
  return array;
}

// A view that leaves out the padding.
template <class T>
py::array from_padded(const PaddedMatrix<T>& matrix) {
  constexpr Size kBytes = sizeof(T);
  return py::array_t<T>({matrix.rows, matrix.cols}, {padded<T>(matrix.cols) * kBytes, kBytes},
                        matrix.data, hand_over(matrix.storage));
}

// Runs work(team) without the GIL. A signal handler that raises, as Ctrl-C's does, stops it.
template <class Work>
auto run_released(Size threads, const Work& work) {
  Team team(threads, [was_running = Py_IsInitialized()] {
    if (Py_IsInitialized() != was_running) return true;  // this is a daemon thread, at the exit
    const WithGil held;
    return PyErr_CheckSignals() != 0;
  });
  try {
    const WithoutGil released;
    return work(team);
  } catch (const Interrupted&) {
    throw py::error_already_set();
  }
}

// A new vector, written by fill(span, team) without the GIL.
template <class T, class Fill>
Array<T> filled(Size size, Size threads, const Fill& fill) {
  Array<T> array(size);
  const std::span<T> out(array.mutable_data(), static_cast<std::size_t>(size));
  run_released(threads, [&](Team& team) { fill(out, team); });
  return array;
}

// A matrix that came from `from_padded` is used where it lies. Any other is copied.
template <class T>
PaddedMatrix<T> as_padded(const Strided<T>& array, Size threads) {
  require(array.ndim() == 2, "expected a matrix");
  constexpr Size kBytes = sizeof(T);
  const Size rows = array.shape(0);
  const Size cols = array.shape(1);
  const auto address = reinterpret_cast<std::uintptr_t>(array.data());
  if (address % (kernels<T>().lanes * kBytes) == 0 && array.strides(1) == kBytes &&
      array.strides(0) == padded<T>(cols) * kBytes) {
    return {{}, array.data(), rows, cols};
  }
  const Array<T> plain(array);
  const auto view = as_matrix(plain);
  const Buffer<T> copy = run_released(threads, [&](Team& team) { return pad_rows(view, team); });
  return {copy, copy.data(), rows, cols};
}

void bind_array_memory(py::module_& module);
void bind_formats(py::module_& module);
void bind_random(py::module_& module);
void bind_sparse_ops(py::module_& module);
void bind_sketch_ops(py::module_& module);
void bind_cp_ops(py::module_& module);
void bind_small_ops(py::module_& module);
void bind_count_ops(py::module_& module);
void bind_observed_ops(py::module_& module);
void bind_tree_ops(py::module_& module);
void bind_matrix_ops(py::module_& module);
void bind_dense_ops(py::module_& module);
void bind_model_ops(py::module_& module);

}  // namespace tensketch::bindings
