# scripts/fuzz.sh builds these with clang and libFuzzer. In other builds they exist only for the
# linter's sake.
foreach(name calls cgroup options)
  add_executable(${name}_fuzzer EXCLUDE_FROM_ALL ${name}_fuzzer.cpp)
  target_link_libraries(${name}_fuzzer PRIVATE poolalloc_core Threads::Threads)
  target_link_options(${name}_fuzzer PRIVATE -fsanitize=fuzzer)
endforeach()
target_link_options(cgroup_fuzzer PRIVATE LINKER:--wrap=poolalloc_system_call)

# Half of the instrumented build's time would go into reading these again and again.
if(CMAKE_CXX_FLAGS MATCHES "fuzzer-no-link")
  target_precompile_headers(poolalloc_flags INTERFACE
    <algorithm> <array> <atomic> <optional> <span> <string_view>)
endif()
