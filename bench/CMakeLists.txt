find_package(Threads REQUIRED)

# The workload programs link no allocator: the one under test is preloaded. They are position
# independent and bound at load, so that no call to malloc takes a detour.
add_library(bench_harness STATIC harness/harness.cpp)
target_include_directories(bench_harness PUBLIC .)
target_compile_options(bench_harness PUBLIC -O2 -fPIE -fno-plt -fno-exceptions -fsized-deallocation
  -fno-builtin-malloc -fno-builtin-calloc -fno-builtin-realloc -fno-builtin-free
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

add_executable(bench_measure measure.cpp)
set_target_properties(bench_measure PROPERTIES OUTPUT_NAME measure)
target_link_libraries(bench_measure PRIVATE poolalloc_cli_lib)

# All that scripts/bench.sh needs.
add_custom_target(bench_suite)
add_dependencies(bench_suite bench_measure bench_memory bench_workloads)
if(TARGET poolalloc)
  add_dependencies(bench_suite poolalloc)
endif()
