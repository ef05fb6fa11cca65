add_executable(neighbours neighbours.cpp)
target_include_directories(neighbours PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_compile_options(neighbours PRIVATE -fno-builtin)

foreach(kib 16 64)
  if(CMAKE_CROSSCOMPILING)
    # qemu-user can give the whole process larger pages.
    math(EXPR bytes "${kib} * 1024")
    set(environment QEMU_PAGESIZE=${bytes} QEMU_SET_ENV=LD_PRELOAD=$<TARGET_FILE:poolalloc>)
    set(forks --no-fork)  # see tests/stress
  else()
    set(library poolalloc_${kib}k_pages)
    add_library(${library} MODULE large_page_kernel.cpp ${POOLALLOC_CORE_OBJECTS}
      $<TARGET_OBJECTS:poolalloc_symbols> $<TARGET_OBJECTS:poolalloc_symbols_shared>)
    target_compile_definitions(${library} PRIVATE PAGE_KIB=${kib})
    target_link_libraries(${library} PRIVATE poolalloc_flags ${CMAKE_DL_LIBS} Threads::Threads)
    target_link_options(${library} PRIVATE $<TARGET_PROPERTY:poolalloc,LINK_OPTIONS>
      LINKER:--wrap=poolalloc_system_call,--wrap=getauxval)
    set(environment LD_PRELOAD=$<TARGET_FILE:${library}>)
  endif()

  add_test(NAME pages.${kib}k.neighbours COMMAND neighbours)
  add_test(NAME pages.${kib}k.stress COMMAND stress --seconds 1 --threads 8 ${forks})
  set_tests_properties(pages.${kib}k.neighbours PROPERTIES LABELS pages TIMEOUT 240
    ENVIRONMENT "${environment}" PASS_REGULAR_EXPRESSION "passed with page ${kib}\n")
  set_tests_properties(pages.${kib}k.stress PROPERTIES LABELS pages TIMEOUT 240
    ENVIRONMENT "${environment};POOLALLOC_EPOCH_MS=1" PASS_REGULAR_EXPRESSION "passed on poolalloc")

  # Checking mode calls mincore, for which qemu-user still writes a byte for every 4 KiB.
  if(NOT CMAKE_CROSSCOMPILING)
    add_test(NAME pages.${kib}k.neighbours_checked COMMAND neighbours)
    set_tests_properties(pages.${kib}k.neighbours_checked PROPERTIES LABELS pages TIMEOUT 240
      ENVIRONMENT "${environment};POOLALLOC_CHECK=1"
      PASS_REGULAR_EXPRESSION "passed with page ${kib}\n")
  endif()
endforeach()
