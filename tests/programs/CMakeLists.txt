if(CMAKE_CROSSCOMPILING OR NOT TARGET poolalloc)
  return()
endif()

foreach(program python sqlite git compiler node sort pipeline redis stress_ng)
  add_test(NAME programs.${program}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/same_results.sh $<TARGET_FILE:poolalloc> ${program})
  set_tests_properties(programs.${program} PROPERTIES
    LABELS programs TIMEOUT 300 SKIP_RETURN_CODE 77)
endforeach()
