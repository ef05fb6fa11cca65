# Apart from the hazards, which a cross build leaves out.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL aarch64)
  add_executable(za_state za_state.c)
  target_link_libraries(za_state PRIVATE poolalloc)
  add_test(NAME vfork.saves_za_and_turns_it_off COMMAND za_state)
  set_tests_properties(vfork.saves_za_and_turns_it_off PROPERTIES
    LABELS hazards TIMEOUT 60 SKIP_RETURN_CODE 77)
endif()
