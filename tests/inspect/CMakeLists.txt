if(CMAKE_CROSSCOMPILING)  # the scripts start programs themselves
  return()
endif()

add_library(inspect_subject_code OBJECT subject.c)
target_compile_options(inspect_subject_code PRIVATE -g -O2 -fomit-frame-pointer -fno-builtin)
add_executable(inspect_subject)
target_link_libraries(inspect_subject PRIVATE inspect_subject_code Threads::Threads)
add_executable(inspect_subject_static)
target_link_libraries(inspect_subject_static PRIVATE
  inspect_subject_code poolalloc_static Threads::Threads)

find_package(Python3 REQUIRED COMPONENTS Interpreter)
foreach(name IN ITEMS stats service refusals top profile names distrust)
  add_test(NAME inspect.${name}
    COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/${name}_test.py -v)
  set_tests_properties(inspect.${name} PROPERTIES LABELS inspect TIMEOUT 300)
  set_property(TEST inspect.${name} PROPERTY ENVIRONMENT
    CLI=$<TARGET_FILE:poolalloc_cli>
    LIBRARY=$<TARGET_FILE:poolalloc>
    SUBJECT=$<TARGET_FILE:inspect_subject>
    STATIC_SUBJECT=$<TARGET_FILE:inspect_subject_static>)
endforeach()
