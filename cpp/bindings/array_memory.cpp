// During a call, NumPy's large arrays share the core's pool, so that each reuses what the other has
// freed. This is NumPy's interface for allocators (NEP 49), which needs none of its headers.
#include <algorithm>
#include <cstdint>
#include <cstring>

#include "base/page_pool.hpp"
#include "bindings/convert.hpp"

namespace tensketch::bindings {

namespace {

// The layout of PyDataMem_Handler, version 1.
struct Handler {
  char name[127];
  std::uint8_t version;
  void* context;
  void* (*take)(void* context, std::size_t bytes);
  void* (*take_zeros)(void* context, std::size_t count, std::size_t each);
  void* (*resize)(void* context, void* block, std::size_t bytes);
  void (*give_back)(void* context, void* block, std::size_t bytes);
};
constexpr const char* kCapsuleName = "mem_handler";
// Places in the table of NumPy's C interface, which never change.
constexpr int kSetHandler = 304;
constexpr int kGetHandler = 305;
constexpr int kDefaultHandler = 306;

// NumPy's own keeps the small arrays, and zeros, which it maps only as they are written.
const Handler* numpys = nullptr;

void* take_array(void* context, std::size_t bytes) {
  return page_pool::serves(bytes) ? page_pool::take(bytes) : numpys->take(context, bytes);
}

void* resize_array(void* context, void* block, std::size_t bytes) {
  const std::size_t old_bytes = page_pool::size_of(block);
  if (old_bytes == 0) return numpys->resize(context, block, bytes);
  // An array that grows is likely to grow again, which the system can do without a copy.
  void* moved = numpys->take(context, bytes);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(bytes, old_bytes));
  page_pool::give_back(block);
  return moved;
}

void give_back_array(void* context, void* block, std::size_t bytes) {
  if (!page_pool::give_back(block)) numpys->give_back(context, block, bytes);
}

py::object checked(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

}  // namespace

void bind_array_memory(py::module_& module) {
  const py::capsule table = py::module_::import("numpy._core.multiarray").attr("_ARRAY_API");
  void** const api = table.get_pointer<void*>();
  const auto set = reinterpret_cast<PyObject* (*)(PyObject*)>(api[kSetHandler]);
  const auto get = reinterpret_cast<PyObject* (*)()>(api[kGetHandler]);
  PyObject* const usual = *static_cast<PyObject**>(api[kDefaultHandler]);
  numpys = py::reinterpret_borrow<py::capsule>(usual).get_pointer<Handler>();

  static Handler shared{
      "tensketch",    1, numpys->context, take_array, numpys->take_zeros, resize_array,
      give_back_array};
  PyObject* const ours = py::capsule(&shared, kCapsuleName).release().ptr();

  module.def("share_pool", [=] {
    if (checked(get()).ptr() != usual) return false;  // a program's own allocator is left in place
    checked(set(ours));
    return true;
  });
  module.def("stop_sharing_pool", [=] { checked(set(usual)); });
  module.def("set_sparing", page_pool::set_sparing);
}

}  // namespace tensketch::bindings
