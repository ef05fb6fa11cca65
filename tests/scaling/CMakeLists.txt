# Counts, not times: the scaling benchmark's seeded cases, against bounds.
find_package(Python3 REQUIRED COMPONENTS Interpreter)
if(NOT CMAKE_CROSSCOMPILING AND NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  add_test(NAME scaling COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/scaling_test.py
    $<TARGET_FILE:bench_scaling>)
  set_tests_properties(scaling PROPERTIES LABELS scaling TIMEOUT 300)
endif()
