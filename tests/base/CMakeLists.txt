poolalloc_unit_test(options_test options_test.cpp confinement_test.cpp lock_test.cpp)
