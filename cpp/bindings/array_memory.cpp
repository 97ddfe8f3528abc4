// During a call, NumPy's large arrays share the core's pool, so that each reuses what the other has
// freed. This is NumPy's interface for allocators (NEP 49).
#include <algorithm>
#include <cstring>

#include "base/page_pool.hpp"
#include "bindings/convert.hpp"

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

namespace tensketch::bindings {

namespace {

constexpr const char* kCapsuleName = "mem_handler";

// NumPy's own keeps the small arrays, and zeros, which it maps only as they are written.
const PyDataMemAllocator* numpys = nullptr;

void* take_array(void* context, std::size_t bytes) {
  return page_pool::serves(bytes) ? page_pool::take(bytes) : numpys->malloc(context, bytes);
}

void* resize_array(void* context, void* block, std::size_t bytes) {
  const std::size_t old_bytes = page_pool::size_of(block);
  if (old_bytes == 0) return numpys->realloc(context, block, bytes);
  // An array that grows is likely to grow again, which the system can do without a copy.
  void* moved = numpys->malloc(context, bytes);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(bytes, old_bytes));
  page_pool::give_back(block);
  return moved;
}

void give_back_array(void* context, void* block, std::size_t bytes) {
  if (!page_pool::give_back(block)) numpys->free(context, block, bytes);
}

py::object checked(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

}  // namespace

void bind_array_memory(py::module_& module) {
  if (PyArray_ImportNumPyAPI() < 0) throw py::error_already_set();
  PyObject* const usual = PyDataMem_DefaultHandler;
  numpys = &py::reinterpret_borrow<py::capsule>(usual).get_pointer<PyDataMem_Handler>()->allocator;

  static PyDataMem_Handler shared{
      "tensketch", 1, {numpys->ctx, take_array, numpys->calloc, resize_array, give_back_array}};
  PyObject* const ours = py::capsule(&shared, kCapsuleName).release().ptr();

  module.def("share_pool", [=] {
    if (checked(PyDataMem_GetHandler()).ptr() != usual)
      return false;  // a program's own allocator is left in place
    checked(PyDataMem_SetHandler(ours));
    return true;
  });
  module.def("stop_sharing_pool", [=] { checked(PyDataMem_SetHandler(usual)); });
  module.def("set_sparing", page_pool::set_sparing);
}

}  // namespace tensketch::bindings
