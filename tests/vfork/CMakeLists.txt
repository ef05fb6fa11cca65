# Apart from the hazards, which a cross build leaves out.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL aarch64)
  add_executable(za_state za_state.c)
  target_link_libraries(za_state PRIVATE poolalloc)
  if(CMAKE_CROSSCOMPILING)
    set(emulator ${CMAKE_CROSSCOMPILING_EMULATOR} -cpu max)  # the usual one has no SME
  endif()
  add_test(NAME vfork.saves_za_and_turns_it_off COMMAND ${emulator} $<TARGET_FILE:za_state>)
  set_tests_properties(vfork.saves_za_and_turns_it_off PROPERTIES
    LABELS hazards TIMEOUT 60 SKIP_RETURN_CODE 77)
endif()
