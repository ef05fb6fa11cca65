poolalloc_unit_test(topology_test table_test.cpp load_test.cpp)
target_link_options(topology_test PRIVATE
  LINKER:--wrap=poolalloc_system_call LINKER:--wrap=getauxval)

# Measures what docs/numa.md reports; not a test.
add_executable(first_thread first_thread.c)
target_link_libraries(first_thread PRIVATE Threads::Threads)

if(NOT CMAKE_CROSSCOMPILING)
  add_test(NAME topology.command
    COMMAND python3 ${CMAKE_CURRENT_SOURCE_DIR}/command_test.py $<TARGET_FILE:poolalloc_cli>)
  set_tests_properties(topology.command PROPERTIES LABELS cli TIMEOUT 120)
endif()
