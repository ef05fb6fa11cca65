#pragma once

namespace poolalloc::api {

// Whether the caller of malloc may be in the middle of a dlopen. Takes no lock.
bool called_by_loader();

}  // namespace poolalloc::api
