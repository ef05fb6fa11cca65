if(CMAKE_CROSSCOMPILING)  # the script starts programs itself
  return()
endif()

add_executable(whose_malloc whose_malloc.c)
target_link_libraries(whose_malloc PRIVATE ${CMAKE_DL_LIBS})

add_executable(static_program static_program.c)
target_link_options(static_program PRIVATE -static)

add_executable(bundled_jemalloc_symbols bundled_jemalloc.c)
add_executable(bundled_jemalloc_stripped bundled_jemalloc.c)
target_compile_definitions(bundled_jemalloc_stripped PRIVATE WITH_MESSAGE)
target_link_options(bundled_jemalloc_stripped PRIVATE -s)

find_program(PYTHON3 python3 HINTS /usr/bin REQUIRED)
foreach(group IN ITEMS Run Mistakes Warnings Layouts)
  string(TOLOWER ${group} name)
  add_test(NAME cli.${name} COMMAND ${PYTHON3} -B ${CMAKE_CURRENT_SOURCE_DIR}/run_test.py ${group})
  set_tests_properties(cli.${name} PROPERTIES LABELS cli TIMEOUT 120)
  set_property(TEST cli.${name} PROPERTY ENVIRONMENT
    CLI=$<TARGET_FILE:poolalloc_cli>
    LIBRARY=$<TARGET_FILE:poolalloc>
    VERSION=${PROJECT_VERSION}
    WHOSE_MALLOC=$<TARGET_FILE:whose_malloc>
    STATIC_PROGRAM=$<TARGET_FILE:static_program>)
endforeach()
