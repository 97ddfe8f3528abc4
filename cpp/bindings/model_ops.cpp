#include "bindings/convert.hpp"
#include "ops/models/cells.hpp"
#include "ops/models/distant_rows.hpp"
#include "ops/models/kruskal.hpp"
#include "ops/models/network.hpp"

namespace tensketch::bindings {

namespace {

// Arrays of one precision, which are converted only if they must be, and views of them.
template <class T>
struct ModelArrays {
  std::vector<Strided<T>> held;
  models::Network<T> tensors;

  explicit ModelArrays(const py::list& arrays) {
    held.reserve(arrays.size());
    tensors.reserve(arrays.size());
    for (const py::handle given : arrays) {
      const bool will_do =
          py::isinstance<Strided<T>>(given) && (py::reinterpret_borrow<py::array>(given).flags() &
                                                py::detail::npy_api::NPY_ARRAY_ALIGNED_) != 0;
      const py::object usable = will_do ? py::reinterpret_borrow<py::object>(given)
                                        : Array<T>(py::reinterpret_borrow<py::object>(given));
      const auto& array = held.emplace_back(py::reinterpret_borrow<Strided<T>>(usable));
      auto& tensor = tensors.emplace_back();
      tensor.data = array.data();
      tensor.axes.resize(array.ndim());
      for (Size a = 0; a < array.ndim(); ++a) {
        tensor.axes[a] = {a, array.shape()[a], array.strides()[a] / Size{sizeof(T)}};
      }
    }
  }

  // `labels` has one for each axis of each array in turn.
  models::Network<T> network(const py::tuple& labels) {
    std::size_t next = 0;
    for (auto& tensor : tensors) {
      for (auto& axis : tensor.axes) {
        require(next < labels.size(), "there are too few labels");
        axis.label = labels[next++].cast<Size>();
      }
    }
    require(next == labels.size(), "there are too many labels");
    return std::move(tensors);
  }

  // The first array has the weights.
  models::Terms<T> terms() {
    require(!held.empty() && held[0].ndim() == 1, "expected weights");
    Team alone(1, [] { return false; });
    models::make_contiguous(tensors[0], alone);
    weights_ = std::move(tensors[0]);
    tensors.erase(tensors.begin());
    return {{weights_.data, static_cast<std::size_t>(held[0].size())}, std::move(tensors)};
  }

 private:
  models::Tensor<T> weights_;
};

// Calls work(arrays), in float32 if all of them are.
template <class Work>
auto with_model_arrays(const py::list& arrays, const Work& work) {
  for (const py::handle array : arrays) {
    if (!py::isinstance<Strided<float>>(array)) return work(ModelArrays<double>(arrays));
  }
  return work(ModelArrays<float>(arrays));
}

// The most axes that a NumPy array can have.
constexpr Size kMostAxes = 64;

// If there are too many axes for NumPy, those of length 1 are left out.
template <class T>
py::array tensor_as_array(models::Tensor<T> tensor) {
  if (length(tensor.axes) > kMostAxes) {
    std::erase_if(tensor.axes, [](const auto& axis) { return axis.length == 1; });
  }
  std::vector<py::ssize_t> shape(tensor.axes.size()), strides(tensor.axes.size());
  for (Size a = 0; a < length(shape); ++a) {
    shape[a] = tensor.axes[a].length;
    strides[a] = tensor.axes[a].stride * Size{sizeof(T)};
  }
  const py::capsule owner(new Buffer<T>(tensor.storage),
                          [](void* held) { delete static_cast<Buffer<T>*>(held); });
  return py::array_t<T>(std::move(shape), std::move(strides), tensor.data, owner);
}

void bind_model_values(py::module_& module) {
  module.def("kruskal_block", [](const py::list& arrays, Size threads) {
    return with_model_arrays(arrays, [&](auto own) {
      auto terms = own.terms();
      return tensor_as_array(run_released(
          threads, [&](Team& team) { return models::kruskal_block(std::move(terms), team); }));
    });
  });
  module.def("kruskal_cells",
             [](const py::list& arrays, const Array<std::int64_t>& coords, Size threads) {
               const auto cells = as_matrix(coords);
               return with_model_arrays(arrays, [&](auto own) {
                 auto terms = own.terms();
                 return filled<double>(cells.cols, threads, [&](std::span<double> out, Team& team) {
                   models::kruskal_cells(std::move(terms), cells, out, team);
                 });
               });
             });
  module.def("network_block", [](const py::list& arrays, const py::tuple& labels, Size threads) {
    models::RangeWatch watch;
    const py::array block = with_model_arrays(arrays, [&](auto own) {
      auto network = own.network(labels);
      return tensor_as_array(run_released(threads, [&](Team& team) {
        return models::network_block(std::move(network), watch, team);
      }));
    });
    return py::make_tuple(block, watch.has_left());
  });
  module.def("network_cells", [](const py::list& arrays, const py::tuple& labels,
                                 const Array<std::int64_t>& coords, std::optional<Size> exponent,
                                 Size threads) {
    ModelArrays<double> own(arrays);
    auto network = own.network(labels);
    const auto cells = as_matrix(coords);
    models::RangeWatch watch;
    const auto values = filled<double>(cells.cols, threads, [&](std::span<double> out, Team& team) {
      models::network_cells(std::move(network), cells, exponent.has_value(), exponent.value_or(0),
                            out, watch, team);
    });
    return py::make_tuple(values, watch.has_left());
  });
  module.def("network_norm", [](const py::list& arrays, const py::tuple& labels, Size threads) {
    ModelArrays<double> own(arrays);
    auto network = own.network(labels);
    return run_released(threads,
                        [&](Team& team) { return models::network_norm(std::move(network), team); });
  });
  module.def("copies", [](const py::list& arrays, Size threads) {
    return with_model_arrays(arrays, [&](auto own) {
      run_released(threads, [&](Team& team) {
        for (auto& tensor : own.tensors) tensor = models::copied(tensor, team);
      });
      py::list copies;
      for (const auto& tensor : own.tensors) copies.append(tensor_as_array(tensor));
      return copies;
    });
  });
}

template <class T>
void bind_model_cells(py::module_& module) {
  module.def(
      "copy_known",
      [](const Array<T>& values, Array<T>& out, Size threads) {
        require(values.size() == out.size(), "the arrays do not match");
        const auto known = as_span(values);
        T* to = out.mutable_data();
        return run_released(threads,
                            [&](Team& team) { return models::copy_known(known, to, team); });
      },
      py::arg(), py::arg().noconvert(), py::arg());
  module.def("highest", [](const Array<T>& values, Size count) {
    const auto places = models::highest(as_span(values), count);
    Array<std::int64_t> out(length(places));
    std::ranges::copy(places, out.mutable_data());
    return out;
  });
  module.def("has_any_below", [](const Array<T>& array, T bound, Size threads) {
    const auto values = as_span(array);
    return run_released(threads,
                        [&](Team& team) { return models::has_any_below(values, bound, team); });
  });
}

}  // namespace

void bind_model_ops(py::module_& module) {
  bind_model_values(module);
  bind_model_cells<double>(module);
  bind_model_cells<float>(module);
  module.def("squares_by_slice", [](const Array<double>& x, const Array<double>& m, Size axis,
                                    double scale, Size threads) {
    require(0 <= axis && axis < x.ndim() && x.size() == m.size() && x.size() > 0,
            "the arrays do not match");
    models::Folded<double> folded{x.data(), 1, x.shape(axis), 1};
    for (Size a = 0; a < axis; ++a) folded.before *= x.shape(a);
    folded.after = x.size() / folded.before / folded.depth;
    const Output<double> out(3, folded.depth);
    const double* modelled = m.data();
    run_released(threads, [&](Team& team) {
      models::squares_by_slice(folded, modelled, scale, out.view, team);
    });
    return out.array;
  });
  module.def("leverages", [](const Array<double>& rows, const Array<double>& among, Size threads) {
    const auto some = as_matrix(rows);
    const auto factor = as_matrix(among);
    return filled<double>(some.rows, threads, [&](std::span<double> out, Team& team) {
      models::leverages(some, factor, out, team);
    });
  });
  module.def("flag_distant", [](const Array<double>& rows, const Array<double>& among,
                                Size tightest, double chance, double leverage, Size threads) {
    const auto some = as_matrix(rows);
    const auto factor = as_matrix(among);
    const models::DistanceLimits limits{tightest, chance, leverage};
    return filled<bool>(some.rows, threads, [&](std::span<bool> out, Team& team) {
      models::flag_distant(some, factor, limits, out, team);
    });
  });
}

}  // namespace tensketch::bindings
