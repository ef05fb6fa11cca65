# scripts/fuzz.sh builds these with clang and libFuzzer. In other builds they exist only for the
# linter's sake.
foreach(name calls cgroup options record)
  add_executable(${name}_fuzzer EXCLUDE_FROM_ALL ${name}_fuzzer.cpp)
  target_link_libraries(${name}_fuzzer PRIVATE poolalloc_core Threads::Threads)
  target_link_options(${name}_fuzzer PRIVATE -fsanitize=fuzzer)
endforeach()
target_link_options(cgroup_fuzzer PRIVATE LINKER:--wrap=poolalloc_system_call)
# Only what the fuzzer reaches, as instrumented code is slow to compile.
foreach(name inspect/dashboard inspect/image inspect/names/demangle inspect/names/rust_v0
    inspect/reading inspect/record_reader inspect/service inspect/stats_output support/wording)
  target_sources(record_fuzzer PRIVATE ${PROJECT_SOURCE_DIR}/src/cli/${name}.cpp)
endforeach()
