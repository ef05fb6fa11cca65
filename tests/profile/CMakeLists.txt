find_package(Python3 REQUIRED COMPONENTS Interpreter)

poolalloc_unit_test(sampling_test sampling_test.cpp)

if(CMAKE_CROSSCOMPILING)  # the script starts the programs itself
  return()
endif()

add_library(profile_subject_code OBJECT subject.c)
target_compile_options(profile_subject_code PRIVATE -g -O2 -fomit-frame-pointer -fno-builtin)
add_executable(profile_subject)
target_link_libraries(profile_subject PRIVATE
  profile_subject_code Threads::Threads ${CMAKE_DL_LIBS})
add_dependencies(profile_subject poolalloc)
add_executable(profile_subject_static)
target_link_libraries(profile_subject_static PRIVATE
  profile_subject_code poolalloc_static Threads::Threads ${CMAKE_DL_LIBS})

add_test(NAME Profile.Pprof
  COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/profile_test.py
    $<TARGET_FILE:poolalloc> $<TARGET_FILE:profile_subject> $<TARGET_FILE:profile_subject_static>)
set_tests_properties(Profile.Pprof PROPERTIES TIMEOUT 300)
