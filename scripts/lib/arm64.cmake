# Toolchain file for Debian's g++-aarch64-linux-gnu. ARM64_ROOT may name a tree of unpacked arm64
# packages, for hwloc's headers and GoogleTest.
set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR aarch64)
set(CMAKE_C_COMPILER aarch64-linux-gnu-gcc)
set(CMAKE_CXX_COMPILER aarch64-linux-gnu-g++)

if(ARM64_ROOT)
  set(CMAKE_CXX_STANDARD_INCLUDE_DIRECTORIES
    ${ARM64_ROOT}/usr/include ${ARM64_ROOT}/usr/include/aarch64-linux-gnu)
else()
  set(ARM64_ROOT /usr/aarch64-linux-gnu)
endif()
set(CMAKE_CROSSCOMPILING_EMULATOR qemu-aarch64 -cpu neoverse-n1 -L ${ARM64_ROOT})
set(CMAKE_FIND_ROOT_PATH ${ARM64_ROOT})
set(CMAKE_FIND_ROOT_PATH_MODE_PROGRAM NEVER)
set(CMAKE_FIND_ROOT_PATH_MODE_LIBRARY ONLY)
set(CMAKE_FIND_ROOT_PATH_MODE_INCLUDE ONLY)
set(CMAKE_FIND_ROOT_PATH_MODE_PACKAGE ONLY)
