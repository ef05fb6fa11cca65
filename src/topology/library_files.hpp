// Whether the libraries on disk are still those that the process started with.
#pragma once

namespace poolalloc::topology {

// Call at load. Without it the root directory is taken on trust.
void remember_root();

// The path of the running libc, or null if nothing may be loaded any more. After a chroot the files
// belong to a jail, which a privileged daemon must not run code from. After an upgrade, libc's file
// no longer suits the running loader, which aborts on it.
const char* trusted_libc_path();

}  // namespace poolalloc::topology
