# Programs for the guests of scripts/test-vm.sh. They use whichever malloc is preloaded.
foreach(program placement footprint)
  add_executable(${program} ${program}.cpp)
  target_include_directories(${program} PRIVATE
    ${PROJECT_SOURCE_DIR}/tests ${PROJECT_SOURCE_DIR}/include)
  target_compile_options(${program} PRIVATE -fno-builtin)
  target_link_libraries(${program} PRIVATE Threads::Threads)
endforeach()

foreach(program charged workers)
  add_executable(${program} ${program}.cpp)
  target_link_libraries(${program} PRIVATE bench_harness)
endforeach()
