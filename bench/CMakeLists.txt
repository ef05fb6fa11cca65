find_package(Threads REQUIRED)

# The workload programs link no allocator: the one under test is preloaded. They are position
# independent and bound at load, so that no call to malloc takes a detour.
add_library(bench_harness STATIC harness/harness.cpp harness/held.cpp)
target_include_directories(bench_harness PUBLIC .)
target_compile_options(bench_harness PUBLIC -O2 -fPIE -fno-plt -fno-exceptions -fsized-deallocation
  -fno-builtin-malloc -fno-builtin-calloc -fno-builtin-realloc -fno-builtin-free
  -fno-builtin-aligned_alloc -fno-builtin-posix_memalign
  -falign-functions=64 -falign-loops=32)
target_link_options(bench_harness PUBLIC -pie)
target_link_libraries(bench_harness PUBLIC Threads::Threads)

add_executable(bench_trivial workloads/trivial.c)
set_target_properties(bench_trivial PROPERTIES OUTPUT_NAME trivial)

file(GLOB workload_sources CONFIGURE_DEPENDS workloads/*.cpp)
add_executable(bench_workloads ${workload_sources})
set_target_properties(bench_workloads PROPERTIES OUTPUT_NAME workloads)
target_compile_definitions(bench_workloads PRIVATE TRIVIAL_PROGRAM="$<TARGET_FILE:bench_trivial>")
target_link_libraries(bench_workloads PRIVATE bench_harness)
add_dependencies(bench_workloads bench_trivial)

# Without the C++ runtime, whose pages would count in every figure.
file(GLOB memory_sources CONFIGURE_DEPENDS memory/*.cpp)
add_executable(bench_memory ${memory_sources})
set_target_properties(bench_memory PROPERTIES OUTPUT_NAME memory-cases)
target_compile_options(bench_memory PRIVATE -fno-threadsafe-statics)
target_link_options(bench_memory PRIVATE LINKER:--as-needed)
target_link_libraries(bench_memory PRIVATE bench_harness)

add_library(bench_servers STATIC services/server.cpp services/redis_server.cpp)
target_link_libraries(bench_servers PUBLIC bench_harness)

add_executable(bench_services
  services/main.cpp services/postgres.cpp services/prefork.cpp services/redis.cpp)
set_target_properties(bench_services PROPERTIES OUTPUT_NAME real-services)
target_compile_definitions(bench_services PRIVATE
  PROGRAMS_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}/programs")
target_link_libraries(bench_services PRIVATE bench_servers)

add_executable(bench_lasting lasting/main.cpp lasting/redis.cpp)
set_target_properties(bench_lasting PROPERTIES OUTPUT_NAME long-lived)
target_link_libraries(bench_lasting PRIVATE bench_servers)

add_executable(bench_sweep sweep/main.cpp)
set_target_properties(bench_sweep PROPERTIES OUTPUT_NAME sweep-cells)
target_link_options(bench_sweep PRIVATE LINKER:--as-needed)
target_link_libraries(bench_sweep PRIVATE bench_harness)

add_executable(bench_measure measure.cpp $<TARGET_OBJECTS:bench_harness>)
set_target_properties(bench_measure PROPERTIES OUTPUT_NAME measure)
target_link_libraries(bench_measure PRIVATE poolalloc_cli_lib Threads::Threads)
target_include_directories(bench_measure PRIVATE .)

# These two link the allocator's layers, and watch its locks.
add_executable(bench_epoch epoch/main.cpp)
set_target_properties(bench_epoch PROPERTIES OUTPUT_NAME epoch-cost)
target_link_libraries(bench_epoch PRIVATE poolalloc_core bench_harness)

add_executable(bench_scaling scaling/main.cpp scaling/machine.cpp)
set_target_properties(bench_scaling PROPERTIES OUTPUT_NAME scaling)
target_link_libraries(bench_scaling PRIVATE poolalloc_core bench_harness)
target_link_options(bench_scaling PRIVATE LINKER:--wrap=poolalloc_system_call)

# All that scripts/bench.sh needs.
add_custom_target(bench_suite)
add_dependencies(bench_suite poolalloc bench_epoch bench_lasting bench_measure bench_memory
  bench_scaling bench_services bench_sweep bench_workloads)
