// The cores of trains and trees, and the sums of their sketches.
#pragma once

#include <pybind11/pybind11.h>

namespace tensketch::bindings {

void bind_train_ops(pybind11::module_& module);

}  // namespace tensketch::bindings
