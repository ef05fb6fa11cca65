if(CMAKE_CROSSCOMPILING)  # the script starts programs itself
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)
find_library(JEMALLOC jemalloc REQUIRED)

add_compile_options(-fno-builtin -O1)
include_directories(${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/tests)

# These two are linked to jemalloc, which is the control, and get poolalloc by preloading.
foreach(name IN ITEMS blocks controls)
  add_executable(jemalloc_${name} ${name}.c)
  target_link_libraries(jemalloc_${name} PRIVATE ${JEMALLOC})
endforeach()

add_executable(jemalloc_answers answers.c)
target_link_libraries(jemalloc_answers PRIVATE poolalloc_static Threads::Threads -static)

add_executable(jemalloc_own foreign.c)
target_compile_definitions(jemalloc_own PRIVATE OWN_MALLOC)
add_executable(jemalloc_stubs foreign.c)
target_compile_options(jemalloc_stubs PRIVATE -fno-pie)
target_link_options(jemalloc_stubs PRIVATE -no-pie)
target_link_libraries(jemalloc_stubs PRIVATE poolalloc)

foreach(name IN ITEMS interface redis)
  add_test(NAME jemalloc.${name}
    COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/${name}_test.py)
  set_tests_properties(jemalloc.${name} PROPERTIES LABELS jemalloc TIMEOUT 120
    ENVIRONMENT BUILD_DIR=${PROJECT_BINARY_DIR})
endforeach()
