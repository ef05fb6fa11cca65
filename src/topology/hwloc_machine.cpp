// Rare code: see preload/rare_code.ld.
#include "topology/hwloc_machine.hpp"
#include "os/libc.hpp"

// A cross compiler may see the host's hwloc.h, but not the part that depends on the architecture.
#if __has_include(<hwloc.h>) && __has_include(<hwloc/autogen/config.h>)
#include <hwloc.h>
#endif

#if defined(HWLOC_API_VERSION) && HWLOC_API_VERSION >> 16 >= 2

// CMake gives the name of the library that goes with the headers. This one is hwloc 2's.
#ifndef POOLALLOC_HWLOC_FILE
#define POOLALLOC_HWLOC_FILE "libhwloc.so.15"
#endif

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <initializer_list>
#include <string_view>

#include "base/system_call.hpp"
#include "topology/library_files.hpp"
#include "topology/private_library.hpp"

namespace poolalloc::topology {
namespace {

// All that hwloc sees of an environment. The x86 component would move the thread from CPU to CPU,
// and distances would lend CPUs to nodes that have none.
constexpr char kSettings[][32] = {"HWLOC_PLUGINS_PATH=", "HWLOC_HIDE_ERRORS=2",
                                  "HWLOC_COMPONENTS=linux,stop", "HWLOC_USE_NUMA_DISTANCES=0",
                                  "HWLOC_LIBXML=0"};

// NO_DISTANCES, NO_MEMATTRS and NO_CPUKINDS, which only hwloc 2.8 and later know.
constexpr unsigned long kSkipExtras = 1UL << 7 | 1UL << 8 | 1UL << 9;
// INCLUDE_DISALLOWED, by the value that it has under all its names.
constexpr unsigned long kWholeMachine = 1UL << 0;

struct Hwloc {
  decltype(hwloc_get_api_version)* api_version;
  decltype(hwloc_topology_init)* init;
  decltype(hwloc_topology_set_flags)* set_flags;
  decltype(hwloc_topology_set_type_filter)* set_filter;
  decltype(hwloc_topology_set_synthetic)* set_synthetic;
  decltype(hwloc_topology_set_xml)* set_xml;
  decltype(hwloc_topology_load)* load;
  decltype(hwloc_get_obj_by_depth)* object_at;
  decltype(hwloc_get_type_depth)* depth_of;
  decltype(hwloc_topology_get_allowed_cpuset)* allowed_cpus;
  decltype(hwloc_topology_get_allowed_nodeset)* allowed_nodes;
  decltype(hwloc_bitmap_isset)* contains;
  decltype(hwloc_bitmap_next)* next;

  bool bind(const PrivateLibrary& library) {
    return library.find("hwloc_get_api_version", api_version) &&
           api_version() >> 16 == HWLOC_API_VERSION >> 16 &&
           library.find("hwloc_topology_init", init) &&
           library.find("hwloc_topology_set_flags", set_flags) &&
           library.find("hwloc_topology_set_type_filter", set_filter) &&
           library.find("hwloc_topology_set_synthetic", set_synthetic) &&
           library.find("hwloc_topology_set_xml", set_xml) &&
           library.find("hwloc_topology_load", load) &&
           library.find("hwloc_get_obj_by_depth", object_at) &&
           library.find("hwloc_get_type_depth", depth_of) &&
           library.find("hwloc_topology_get_allowed_cpuset", allowed_cpus) &&
           library.find("hwloc_topology_get_allowed_nodeset", allowed_nodes) &&
           library.find("hwloc_bitmap_isset", contains) && library.find("hwloc_bitmap_next", next);
  }
};

// Most of hwloc's time goes into reading files. These give names, numbers and sizes that we do not
// ask for. It has no setting to skip them, but does without, as not every kernel has them.
constexpr char kNeedlessFiles[][28] = {
    "/cpuinfo", "/hugepages",           "/core_id",        "/physical_package_id",    "/id",
    "/size",    "/coherency_line_size", "/number_of_sets", "/physical_line_partition"};

void hide_needless_files(const PrivateLibrary& library) {
  using Open = int(int folder, const char* path, int flags, ...);
  static constinit Open* open_file = nullptr;
  open_file = library.in_libc<Open>("openat");
  const auto open_if_needed = +[](int folder, const char* path, int flags) {
    const auto names_it = [&](const char* end) { return std::string_view(path).ends_with(end); };
    // An empty path fails at once, and sets the errno that hwloc sees.
    return open_file(folder, std::ranges::any_of(kNeedlessFiles, names_it) ? "" : path, flags);
  };
  for (const char* name : {"openat", "openat64"}) {
    library.redirect(name, reinterpret_cast<void*>(open_if_needed));
  }
}

// Reading "-" or a pipe would block the program or eat its input.
bool is_regular_file(const char* path) {
  struct stat status = {};
  return system_call(SYS_newfstatat, AT_FDCWD, path, &status, 0) == 0 && S_ISREG(status.st_mode);
}

const char* discover(const Hwloc& hwloc, hwloc_topology_t topology, Pretence pretence) {
  if (hwloc.set_flags(topology, kWholeMachine | kSkipExtras) != 0) {
    hwloc.set_flags(topology, kWholeMachine);
  }
  if (pretence.synthetic != nullptr) {
    const bool good =
        hwloc.set_synthetic(topology, pretence.synthetic) == 0 && hwloc.load(topology) == 0;
    return good ? nullptr : "HWLOC_SYNTHETIC is not a valid description";
  }
  if (pretence.xml_file != nullptr) {
    const bool good = is_regular_file(pretence.xml_file) &&
                      hwloc.set_xml(topology, pretence.xml_file) == 0 && hwloc.load(topology) == 0;
    return good ? nullptr : "HWLOC_XMLFILE is not a readable topology file";
  }
  // A first-level cache groups the same CPUs as its core, and takes four more files to describe.
  hwloc.set_filter(topology, HWLOC_OBJ_L1CACHE, HWLOC_TYPE_FILTER_KEEP_NONE);
  return hwloc.load(topology) == 0 ? nullptr : "hwloc could not read the machine";
}

// The nearest node. Of several equally near ones, hwloc lists ordinary memory first.
const hwloc_obj* node_of(const hwloc_obj* object) {
  while (object != nullptr && object->memory_first_child == nullptr) object = object->parent;
  while (object != nullptr && object->type != HWLOC_OBJ_NUMANODE) {
    object = object->memory_first_child;
  }
  return object;
}

uint8_t shared_depth(const hwloc_obj* a, const hwloc_obj* b) {
  while (a != b) {
    const hwloc_obj*& deeper = a->depth > b->depth ? a : b;
    deeper = deeper->parent;
  }
  return static_cast<uint8_t>(std::min(a->depth, UINT8_MAX));
}

const hwloc_obj* last_cache_of(const hwloc_obj* object) {
  const hwloc_obj* cache = nullptr;
  for (; object != nullptr; object = object->parent) {
    if (object->type >= HWLOC_OBJ_L1CACHE && object->type <= HWLOC_OBJ_L5CACHE) cache = object;
  }
  return cache;
}

void add_online_cpus(Machine& machine, const Hwloc& hwloc, hwloc_topology_t topology) {
  const hwloc_obj* previous = nullptr;
  const hwloc_obj* unit = hwloc.object_at(topology, hwloc.depth_of(topology, HWLOC_OBJ_PU), 0);
  for (; unit != nullptr; unit = unit->next_cousin) {
    Cpu cpu = {};
    cpu.node = os::kNoNode;
    if (const hwloc_obj* node = node_of(unit); node != nullptr && node->os_index <= INT16_MAX) {
      cpu.node = static_cast<int16_t>(node->os_index);
      cpu.node_has_memory = node->attr->numanode.local_memory != 0 &&
                            hwloc.contains(hwloc.allowed_nodes(topology), node->os_index) != 0;
    }
    cpu.usable = hwloc.contains(hwloc.allowed_cpus(topology), unit->os_index) != 0;
    if (cpu.usable) {
      if (previous != nullptr) {
        cpu.shared_depth = shared_depth(previous, unit);
        cpu.new_cache = last_cache_of(unit) != last_cache_of(previous);
      }
      previous = unit;
    }
    machine.add(unit->os_index, cpu);
  }
}

bool kernel_lists(unsigned node, int cpu) {
  char path[64];
  return std::snprintf(path, sizeof path, "/sys/devices/system/node/node%u/cpu%d", node, cpu) > 0 &&
         system_call(SYS_faccessat, AT_FDCWD, +path, F_OK) == 0;
}

// hwloc knows no more of an offline CPU than its id, but the kernel remembers its node.
void add_offline_cpus(Machine& machine, const Hwloc& hwloc, hwloc_topology_t topology) {
  const hwloc_obj* root = hwloc.object_at(topology, 0, 0);
  const hwloc_obj* first_node = hwloc.object_at(topology, HWLOC_TYPE_DEPTH_NUMANODE, 0);
  if (first_node == nullptr || first_node->next_cousin == nullptr) return;
  for (int id = -1; (id = hwloc.next(root->complete_cpuset, id)) >= 0 && id < int{kMaxCpus};) {
    if (hwloc.contains(root->cpuset, id) != 0) continue;
    const hwloc_obj* node = first_node;
    while (node != nullptr && !kernel_lists(node->os_index, id)) node = node->next_cousin;
    if (node == nullptr) continue;
    Cpu cpu = {};
    cpu.node = static_cast<int16_t>(node->os_index);
    machine.add(id, cpu);
  }
}

}  // namespace

const char* add_hwloc_cpus(Machine& machine, Pretence pretence) {
  const char* environment[std::size(kSettings) + 1] = {};
  std::copy(std::begin(kSettings), std::end(kSettings), environment);
  if (!Loader().found()) return "hwloc needs a dynamic link with glibc 2.34 or later";
  if (!os::libc::shows_namespaces() && is_traced()) return "a debugger needs glibc 2.35 for hwloc";
  const char* libc_path = trusted_libc_path();
  if (libc_path == nullptr) return "the libraries that the process started with are out of reach";
  const PrivateLibrary library(libc_path, POOLALLOC_HWLOC_FILE, environment);
  if (!library.loaded()) return POOLALLOC_HWLOC_FILE " could not be loaded";
  Hwloc hwloc = {};
  if (!hwloc.bind(library)) return POOLALLOC_HWLOC_FILE " does not match the headers of the build";
  if (!pretence.any()) hide_needless_files(library);

  hwloc_topology_t topology = nullptr;
  if (hwloc.init(&topology) != 0) return "hwloc could not start";
  const char* failure = discover(hwloc, topology, pretence);
  if (failure == nullptr) {
    add_online_cpus(machine, hwloc, topology);
    if (!pretence.any()) add_offline_cpus(machine, hwloc, topology);
  }
  // The topology goes with the private heap.
  return failure;
}

}  // namespace poolalloc::topology

#else

const char* poolalloc::topology::add_hwloc_cpus(Machine& /*machine*/, Pretence /*pretence*/) {
  return "built without hwloc";
}

#endif
