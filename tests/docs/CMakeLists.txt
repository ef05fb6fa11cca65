if(CMAKE_CROSSCOMPILING)  # the script starts the examples itself
  return()
endif()

file(GLOB pages CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/README.md ${PROJECT_SOURCE_DIR}/docs/*.md)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${pages})
foreach(page IN LISTS pages)
  file(STRINGS ${page} examples REGEX "^ *```(c|cpp|c\\+\\+)$")
  if(examples)
    cmake_path(GET page STEM name)
    add_test(NAME docs.${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/run_examples.sh
      ${page} ${PROJECT_SOURCE_DIR}/include $<TARGET_FILE_DIR:poolalloc>)
    set_tests_properties(docs.${name} PROPERTIES LABELS docs TIMEOUT 300
      ENVIRONMENT "CC=${CMAKE_C_COMPILER};CXX=${CMAKE_CXX_COMPILER}")
  endif()
endforeach()
