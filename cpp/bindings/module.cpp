#include <bit>
#include <cstdint>
#include <string_view>
#include <vector>

#include "base/blas.hpp"
#include "base/errors.hpp"
#include "bindings/convert.hpp"
#include "bindings/train_ops.hpp"
#include "kernels/dispatch.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace tensketch;
  using namespace tensketch::bindings;

  prepare_for_fork();
  Py_AtExit(wait_for_kernels);
  module.def("has_openmp", has_openmp);
  module.def("default_threads", default_threads);
  module.def("threaded_seconds", threaded_seconds);
  module.def("cpu_level", [] { return active_kernels().name; });
  module.def("usable_cpu_levels", usable_cpu_levels);
  module.def("cap_cpu_level", cap_cpu_level);
  module.def("unbind_thread", unbind_thread);
  module.def("set_blas", [](const py::dict& routines, const std::vector<std::uintptr_t>& limiters) {
    const auto find = [&](const char* name) {
      if (py::isinstance<py::int_>(routines[name])) {
        return std::bit_cast<void*>(routines[name].cast<std::uintptr_t>());
      }
      const auto capsule = routines[name].cast<py::capsule>();
      require(std::endian::native == std::endian::little ||
                  std::string_view(capsule.name()).find(" int *") != std::string_view::npos,
              "a SciPy with 64-bit BLAS integers needs a little-endian machine");
      return capsule.get_pointer();
    };
    BlasTable table{find("sgemm"), find("dgemm"), find("ssyrk"), find("dsyrk"), {}};
    for (const auto address : limiters) {
      table.limiters.push_back(std::bit_cast<void (*)(int)>(address));
    }
    set_blas(table);
  });

  bind_array_memory(module);
  bind_formats(module);
  bind_random(module);
  bind_sparse_ops(module);
  bind_sketch_ops(module);
  bind_cp_ops(module);
  bind_small_ops(module);
  bind_observed_ops(module);
  bind_tree_ops(module);
  bind_train_ops(module);
  bind_count_ops(module);
  bind_matrix_ops(module);
  bind_dense_ops(module);
  bind_model_ops(module);
}
