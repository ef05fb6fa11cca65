# Makes the suites of the interface and the hazards build for another C library than this machine's.
# scripts/test-libcs.sh sets POOLALLOC_TEST_LIBC to glibc-2.28 or musl, with a compiler to match.
set(suites stress/CMakeLists.txt api/CMakeLists.txt hazards/CMakeLists.txt)

set(INSTALL_GTEST OFF)
set(BUILD_GMOCK OFF CACHE BOOL "")
add_subdirectory(/usr/src/googletest googletest EXCLUDE_FROM_ALL)

# Only a position-independent program looks for its weak symbols at run time.
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Not as a system folder, which would come after those of the compiler's wrapper.
include_directories(${CMAKE_CURRENT_LIST_DIR}/include)
add_compile_options(-include ${CMAKE_CURRENT_LIST_DIR}/missing.h)

if(POOLALLOC_TEST_LIBC STREQUAL musl)
  add_compile_definitions(TESTS_ON_MUSL)
  add_compile_options(-Wno-missing-field-initializers)  # musl's structs have reserved fields
  cmake_path(GET CMAKE_CXX_COMPILER PARENT_PATH tools)
  set(CMAKE_BUILD_RPATH ${tools}/../runtime)
  add_library(preinit_array OBJECT ${CMAKE_CURRENT_LIST_DIR}/preinit_array.c)
else()
  # The programs take their loader and libraries from a link that the script points at each glibc in
  # turn. The old kind of search path also serves the libraries that they load.
  set(glibc ${PROJECT_BINARY_DIR}/glibc)
  file(GLOB loader ${glibc}/ld-linux-*.so.?)
  file(CONFIGURE OUTPUT glibc.specs CONTENT "*link:\n+ %{!static:%{!static-pie:%{!shared:\
--dynamic-linker=${loader} --disable-new-dtags -rpath=${glibc}-libraries:${glibc}}}}\n")
  add_link_options(-specs=${CMAKE_CURRENT_BINARY_DIR}/glibc.specs)
  link_libraries(rt)
endif()

# A launcher with libseccomp, for this machine. Being static, it is not hit by LD_PRELOAD.
set(launcher ${CMAKE_CURRENT_BINARY_DIR}/service_launcher)
add_custom_command(OUTPUT ${launcher} DEPENDS hazards/as_service.cpp
  COMMAND c++ -static ${CMAKE_CURRENT_SOURCE_DIR}/hazards/as_service.cpp -lseccomp -o ${launcher})
add_custom_target(build_launcher DEPENDS ${launcher})
add_executable(as_service IMPORTED)
set_target_properties(as_service PROPERTIES IMPORTED_LOCATION ${launcher})
add_dependencies(as_service build_launcher)
