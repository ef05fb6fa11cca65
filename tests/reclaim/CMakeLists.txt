poolalloc_unit_test(reclaim_test reclaim_test.cpp pages_test.cpp steps_test.cpp)
target_link_options(reclaim_test PRIVATE LINKER:--wrap=poolalloc_system_call)
target_compile_definitions(reclaim_test PRIVATE UNDER_EMULATOR=$<BOOL:${CMAKE_CROSSCOMPILING}>)
