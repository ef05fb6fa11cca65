if(CMAKE_CROSSCOMPILING)
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)

# One program, linked in each way that decides whose malloc it gets.
foreach(kind IN ITEMS plain fixed own static)
  add_executable(compare_subject_${kind} subject.c)
endforeach()
target_compile_options(compare_subject_fixed PRIVATE -fno-pie)
target_link_options(compare_subject_fixed PRIVATE -no-pie)
target_compile_definitions(compare_subject_own PRIVATE OWN_MALLOC)
target_link_options(compare_subject_static PRIVATE -static)

add_executable(compare_server server.c)

find_library(JEMALLOC jemalloc REQUIRED)
foreach(kind IN ITEMS new mallocx)
  add_executable(compare_subject_${kind} bypass.cpp)
  target_include_directories(compare_subject_${kind} PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(compare_subject_${kind} PRIVATE ${JEMALLOC})
endforeach()
target_compile_definitions(compare_subject_mallocx PRIVATE BY_MALLOCX)

foreach(name IN ITEMS compare server suite)
  add_test(NAME ${name} COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/${name}_test.py)
  set_tests_properties(${name} PROPERTIES TIMEOUT 300 LABELS measuring
    ENVIRONMENT BUILD_DIR=${PROJECT_BINARY_DIR})
endforeach()
