// Trading some speed of allocation for memory.
#pragma once

namespace tensketch {

// While this is on, blocks of a few megabytes are neither rounded up to huge pages nor kept for
// reuse. That would cost each of many processes as much as its share of the data.
void set_sparing(bool is_on);

}  // namespace tensketch
