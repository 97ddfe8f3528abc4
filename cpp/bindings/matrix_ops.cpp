#include <cstdint>
#include <optional>
#include <utility>

#include "bindings/convert.hpp"
#include "ops/matrix/cholesky_qr.hpp"
#include "ops/matrix/columns.hpp"
#include "ops/matrix/isotonic.hpp"
#include "ops/matrix/move_rows.hpp"
#include "ops/matrix/tall.hpp"

namespace tensketch::bindings {

namespace {

// Any other layout is replaced by a contiguous copy.
template <class T>
SpacedRows<T> as_spaced_rows(Strided<T>& array) {
  require(array.ndim() == 2, "expected a matrix");
  constexpr Size kBytes = sizeof(T);
  const auto address = reinterpret_cast<std::uintptr_t>(array.data());
  if (array.strides(1) != kBytes || array.strides(0) < 0 || array.strides(0) % kBytes != 0 ||
      address % kBytes != 0) {
    array = Strided<T>(Array<T>(array));
  }
  return {array.data(), array.shape(0), array.shape(1), array.strides(0) / kBytes};
}

template <class T>
void bind_columns(py::module_& module) {
  module.def("column_peaks", [](Strided<T> matrix, Size threads) {
    const auto given = as_spaced_rows(matrix);
    return filled<double>(given.cols, threads,
                          [&](auto out, Team& team) { column_peaks(given, out, team); });
  });
  module.def("column_sums", [](Strided<T> matrix, Size threads) {
    const auto given = as_spaced_rows(matrix);
    return filled<double>(given.cols, threads,
                          [&](auto out, Team& team) { column_sums(given, out, team); });
  });
  module.def("column_energies", [](Strided<T> matrix, double scale, Size threads) {
    const auto given = as_spaced_rows(matrix);
    return filled<double>(given.cols, threads,
                          [&](auto out, Team& team) { column_energies(given, scale, out, team); });
  });
  module.def("weigh_columns",
             [](Strided<T> matrix, const Array<std::int64_t>& columns, double scale,
                const Array<double>& weights, bool to_float32, Size threads) {
               const auto given = as_spaced_rows(matrix);
               const auto chosen = as_span(columns);
               const auto factors = as_span(weights);
               const auto into = [&](const auto& out) -> py::array {
                 run_released(threads, [&](Team& team) {
                   weigh_columns(given, chosen, scale, factors, out.view, team);
                 });
                 return out.array;
               };
               return to_float32 ? into(Output<float>(given.rows, length(chosen)))
                                 : into(Output<double>(given.rows, length(chosen)));
             });
}

template <class T>
void bind_tall(py::module_& module) {
  module.def("cross_product", [](Strided<T> left, Strided<T> right, Size threads) {
    const auto a = as_spaced_rows(left);
    const auto b = as_spaced_rows(right);
    const Output<double> out(a.cols, b.cols);
    run_released(threads, [&](Team& team) { cross_product(a, b, out.view, team); });
    return out.array;
  });
  module.def("tall_product", [](Strided<T> tall, const Array<T>& small, Size threads) {
    const auto a = as_spaced_rows(tall);
    const auto b = as_matrix(small);
    const Output<T> out(a.rows, b.cols);
    run_released(threads, [&](Team& team) { tall_product(a, b, out.view, team); });
    return out.array;
  });
  module.def("place_rows", [](const Array<T>& matrix, const Array<std::int64_t>& rows, Size side,
                              Size threads) {
    const auto given = as_matrix(matrix);
    const auto places = as_span(rows);
    const Output<T> out(side, given.cols);
    run_released(threads, [&](Team& team) { place_rows(given, places, out.view, team); });
    return out.array;
  });
  module.def("cholesky_qr", [](const Array<T>& tall, bool shifted, Size threads) -> py::object {
    const auto matrix = as_matrix(tall);
    const Output<T> basis(matrix.rows, matrix.cols);
    const Output<double> triangle(matrix.cols, matrix.cols);
    const bool found = run_released(threads, [&](Team& team) {
      return cholesky_qr(matrix, shifted, basis.view, triangle.view, team);
    });
    if (!found) return py::none();
    return py::make_tuple(basis.array, triangle.array);
  });
}

using GivenRows = std::optional<Array<std::int32_t>>;

RowNumbers as_row_numbers(const GivenRows& rows) {
  return rows ? RowNumbers(as_span(*rows)) : std::nullopt;
}

template <class T>
void bind_rows(py::module_& module) {
  module.def("padded", [](const Strided<T>& matrix, Size threads) -> py::array {
    const PaddedMatrix<T> found = as_padded(matrix, threads);
    return found.data == matrix.data() ? py::array(matrix) : from_padded(found);
  });
  // A part has the places of some rows, the matrix that they are in, and their numbers there.
  using Part = std::tuple<GivenRows, Strided<T>, GivenRows>;
  module.def("joined_rows", [](std::vector<Part> parts, Size rows, bool pads, Size threads) {
    require(!parts.empty() && rows >= 0, "expected some parts and a count of rows");
    const SpacedRows<T> first = as_spaced_rows(std::get<1>(parts[0]));
    const Size cols = first.cols;
    const Size stride = pads && first.stride == padded<T>(cols) ? first.stride : cols;
    const Buffer<T> joined(rows * stride);
    std::vector<RowMove<T>> moves;
    Size given = 0;
    for (auto& [places, from, taken] : parts) {
      moves.push_back({as_spaced_rows(from), as_row_numbers(taken), joined.data(), rows, stride,
                       as_row_numbers(places), false});
      require(moves.back().from.cols == cols, "the parts differ in width");
      given += places ? places->size() : rows;
    }
    run_released(threads, [&](Team& team) {
      if (given < rows) fill_with_zeros<T>(joined, team);
      for (const auto& move : moves) move_rows(move, team);
    });
    if (stride > cols) return from_padded<T>({joined, joined.data(), rows, cols});
    return hand_over(joined).reshape({rows, cols});
  });
  // The target is written where it lies, so it is never converted.
  module.def(
      "add_rows",
      [](Strided<T> to, const Array<std::int32_t>& places, Strided<T> from, Size threads) {
        const auto source = as_spaced_rows(from);
        T* const target = to.mutable_data();
        const auto spaced = as_spaced_rows(to);
        require(spaced.data == target && spaced.cols == source.cols, "the target does not match");
        const RowMove<T> move{source,          {},  target, spaced.rows, spaced.stride,
                              as_span(places), true};
        run_released(threads, [&](Team& team) { move_rows(move, team); });
      },
      py::arg().noconvert(), py::arg(), py::arg(), py::arg());
}

}  // namespace

void bind_matrix_ops(py::module_& module) {
  bind_columns<float>(module);
  bind_columns<double>(module);
  bind_tall<float>(module);
  bind_tall<double>(module);
  bind_rows<float>(module);
  bind_rows<double>(module);
  for (const auto& [name, fit] :
       {std::pair{"fit_rising", &fit_rising}, std::pair{"fit_unimodal", &fit_unimodal}}) {
    module.def(name, [fit = fit](const Array<double>& values) {
      const auto given = as_span(values);
      return filled<double>(length(given), 1, [&](auto out, Team&) { fit(given, out); });
    });
  }
}

}  // namespace tensketch::bindings
