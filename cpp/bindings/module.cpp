#include "base/blas.hpp"
#include "bindings/convert.hpp"
#include "kernels/dispatch.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace tensketch;
  using namespace tensketch::bindings;

  prepare_for_fork();
  module.def("has_openmp", has_openmp);
  module.def("default_threads", default_threads);
  module.def("threaded_seconds", threaded_seconds);
  module.def("cpu_level", [] { return active_kernels().name; });
  module.def("usable_cpu_levels", usable_cpu_levels);
  module.def("cap_cpu_level", cap_cpu_level);
  module.def("set_blas", [](const py::dict& routines) {
    const auto find = [&](const char* name) {
      return routines[name].cast<py::capsule>().get_pointer();
    };
    set_blas({.sgemm = find("sgemm"),
              .dgemm = find("dgemm"),
              .ssyrk = find("ssyrk"),
              .dsyrk = find("dsyrk")});
  });

  bind_formats(module);
  bind_random(module);
  bind_sparse_ops(module);
  bind_sketch_ops(module);
  bind_cp_ops(module);
  bind_tree_ops(module);
  bind_count_ops(module);
  bind_dense_ops(module);
}
