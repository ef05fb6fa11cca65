add_executable(kernel_release_test kernel_release_test.cpp)
target_include_directories(kernel_release_test PRIVATE ${PROJECT_SOURCE_DIR}/src)
add_test(NAME os.kernel_release COMMAND kernel_release_test)
set_tests_properties(os.kernel_release PROPERTIES LABELS unit)

# qemu-user reports whichever release it is told to.
if(CMAKE_CROSSCOMPILING AND CMAKE_SYSTEM_PROCESSOR STREQUAL aarch64)
  add_test(NAME os.distrusts_rseq_on_6_19 COMMAND neighbours)
  set_tests_properties(os.distrusts_rseq_on_6_19 PROPERTIES LABELS unit
    ENVIRONMENT
      "QEMU_UNAME=6.19.0;QEMU_SET_ENV=LD_PRELOAD=$<TARGET_FILE:poolalloc>;POOLALLOC_STATS=1"
    PASS_REGULAR_EXPRESSION "mode thread-cache .this arm64 kernel")
endif()
poolalloc_unit_test(cgroup_test cgroup_test.cpp page_facts_test.cpp)
poolalloc_unit_test(time_slice_test time_slice_test.cpp)
target_link_options(time_slice_test PRIVATE LINKER:--wrap=poolalloc_system_call)
