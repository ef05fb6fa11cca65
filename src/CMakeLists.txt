# How all allocator code is compiled: it may use nothing of the C++ runtime.
add_library(poolalloc_flags INTERFACE)
target_include_directories(poolalloc_flags INTERFACE
  ${PROJECT_SOURCE_DIR}/src ${PROJECT_SOURCE_DIR}/include)
target_compile_definitions(poolalloc_flags INTERFACE POOLALLOC_VERSION="${PROJECT_VERSION}")
target_compile_options(poolalloc_flags INTERFACE
  -fPIC -fvisibility=hidden -fvisibility-inlines-hidden -fno-exceptions -fno-rtti
  -fno-threadsafe-statics -fasynchronous-unwind-tables -ftls-model=initial-exec -fno-plt
  # A parent project's link-time optimisation would drop our assembler options, and could merge
  # the static library's malloc into callers that assume libc's.
  -fno-lto
  # Many distributions turn these assertions on, and they report through libstdc++.
  -U_GLIBCXX_ASSERTIONS -D_GLIBCXX_NO_ASSERTIONS)

if(CMAKE_SYSTEM_PROCESSOR STREQUAL x86_64)
  # Skylake and its kin decode a jump that touches a 32-byte boundary anew each time. Every processor
  # since 2008 has popcnt, and either has prefetchw or ignores it.
  target_compile_options(poolalloc_flags INTERFACE -mpopcnt -mprfchw
    $<$<CXX_COMPILER_ID:GNU>:-Wa,-mbranches-within-32B-boundaries>)
endif()

# The kernel maps code in runs of 64 KiB, so every process pays for its size. -O3 adds a quarter to
# it and no speed; code that runs once is made smaller still.
set(optimised "$<OR:$<CONFIG:>,$<CONFIG:Release>>")
target_compile_options(poolalloc_flags INTERFACE $<${optimised}:-O2>)
file(GLOB cold_sources CONFIGURE_DEPENDS topology/*.cpp stats/s*.cpp profile/profile_file.cpp
  base/options.cpp base/text.cpp stats/census.cpp stats/verify.cpp os/cgroup.cpp thread/*.cpp
  api/jemalloc/control.cpp api/jemalloc/names.cpp api/jemalloc/stats.cpp stats/json.cpp)
list(FILTER cold_sources EXCLUDE REGEX "topology/(topology|table)\\.cpp$")
set_source_files_properties(${cold_sources} PROPERTIES COMPILE_OPTIONS $<${optimised}:-Os>)

# hwloc is opened at run time, under the name that its version has.
find_library(POOLALLOC_HWLOC_LIBRARY hwloc)
if(POOLALLOC_HWLOC_LIBRARY)
  file(REAL_PATH ${POOLALLOC_HWLOC_LIBRARY} hwloc_file)
  if(hwloc_file MATCHES "/(libhwloc\\.so\\.[0-9]+)[^/]*$")
    set_source_files_properties(topology/hwloc_machine.cpp PROPERTIES
      COMPILE_DEFINITIONS "POOLALLOC_HWLOC_FILE=\"${CMAKE_MATCH_1}\"")
  endif()
endif()
find_path(POOLALLOC_HWLOC_HEADERS hwloc.h)
if(NOT POOLALLOC_HWLOC_HEADERS)
  message(STATUS "Without hwloc (libhwloc-dev), every machine will be taken for one NUMA node")
endif()

# One object library per layer, in include order: a layer includes only those before it.
set(layers base os pool topology thread heap cache reclaim stats profile check object_pool api)
add_library(poolalloc_core STATIC EXCLUDE_FROM_ALL)
target_include_directories(poolalloc_core PUBLIC
  ${PROJECT_SOURCE_DIR}/src ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(poolalloc_core PUBLIC ${POOLALLOC_SYSTEM_LIBRARIES})
if(POOLALLOC_ASSERTIONS OR POOLALLOC_BUILD_TESTS OR CMAKE_BUILD_TYPE STREQUAL Debug)
  target_compile_definitions(poolalloc_flags INTERFACE POOLALLOC_ASSERTIONS)
  target_compile_definitions(poolalloc_core PUBLIC POOLALLOC_ASSERTIONS)
endif()
set(core_objects)
foreach(layer IN LISTS layers)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${layer}/*.cpp)
  if(sources)
    add_library(poolalloc_${layer} OBJECT ${sources})
    target_link_libraries(poolalloc_${layer} PRIVATE poolalloc_flags)
    list(APPEND core_objects $<TARGET_OBJECTS:poolalloc_${layer}>)
  endif()
endforeach()
target_sources(poolalloc_core PRIVATE ${core_objects})
set(POOLALLOC_CORE_OBJECTS ${core_objects} PARENT_SCOPE)
