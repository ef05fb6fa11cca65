if(CMAKE_CROSSCOMPILING)  # the script starts the program itself
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)

add_executable(misuse misuse.cpp)
target_compile_options(misuse PRIVATE -fno-builtin -fsized-deallocation)
target_include_directories(misuse PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(misuse PRIVATE poolalloc Threads::Threads)

foreach(mode Default Checking)
  add_test(NAME Misuse.${mode}
    COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/misuse_test.py
      $<TARGET_FILE:misuse> ${mode})
  set_tests_properties(Misuse.${mode} PROPERTIES TIMEOUT 300)
endforeach()
