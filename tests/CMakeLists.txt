find_package(Threads REQUIRED)
if(POOLALLOC_TEST_LIBC)
  include(libcs/libcs.cmake)
else()
  find_package(GTest REQUIRED)
  file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
endif()
include(GoogleTest)

# CMake would name this library of GCC 16's in a static link of C and C++, and it has no archive.
list(REMOVE_ITEM CMAKE_C_IMPLICIT_LINK_LIBRARIES gcc_s_asneeded)

# A GoogleTest program that links the allocator's layers and leaves malloc alone. CTest runs each
# case in a process of its own, under the label "unit".
function(poolalloc_unit_test name)
  add_executable(${name} ${ARGN})
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR}/tests)
  target_link_libraries(${name} PRIVATE poolalloc_core GTest::gtest_main Threads::Threads)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60
    PROPERTIES LABELS unit TIMEOUT 120)
endfunction()

foreach(suite IN LISTS suites)
  cmake_path(GET suite PARENT_PATH folder)
  add_subdirectory(${folder})
endforeach()
