cmake_minimum_required(VERSION 3.18)
project(tdopf_kernel LANGUAGES CXX)

option(TDOPF_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernel needs the vector extensions of GCC or Clang.")
endif()

if(NOT XLA_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0] + '/include')"
    OUTPUT_VARIABLE XLA_INCLUDE_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Multiply-adds are fused by hand, so that a lane rounds the same way in every batch.
add_compile_options(-Wall -Wno-psabi -ffp-contract=off -fno-math-errno)
if(TDOPF_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  # Guarding each inlined temporary takes minutes to compile.
  set_source_files_properties(tdopf_jax/_flow/kernel/chord/worker.cc PROPERTIES COMPILE_OPTIONS
    "--param=asan-stack=0;-fno-sanitize-address-use-after-scope;-fno-sanitize=null,alignment,object-size,pointer-overflow")
  add_link_options(-fsanitize=address,undefined)
endif()

set(FLOW tdopf_jax/_flow/kernel)
set(INTERIOR tdopf_jax/_opf/ipm/kernel)
set(WORKERS ${FLOW}/worker.cc ${FLOW}/chord/worker.cc ${INTERIOR}/worker.cc)
# Every dispatch goes through one copy of the method, so here the compiler may fuse.
set_source_files_properties(${INTERIOR}/worker.cc PROPERTIES
  COMPILE_OPTIONS "-O2;-ffp-contract=fast")
add_library(kernel MODULE ${FLOW}/handler.cc ${INTERIOR}/handler.cc ${WORKERS})
target_include_directories(kernel SYSTEM PRIVATE "${XLA_INCLUDE_DIR}")
target_compile_definitions(kernel PRIVATE TDOPF_WORK=work_portable TDOPF_CHORD=chord_portable)
set_target_properties(kernel PROPERTIES PREFIX "" OUTPUT_NAME _tdopf_kernel)
find_package(Threads REQUIRED)
target_link_libraries(kernel PRIVATE Threads::Threads)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_library(avx2 OBJECT ${WORKERS})
  target_compile_options(avx2 PRIVATE -mavx2 -mfma)
  # Only the chord method gains from eight lanes. Newton's fills the cache sooner.
  add_library(avx512 OBJECT ${FLOW}/chord/worker.cc)
  target_compile_options(avx512 PRIVATE -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  # GCC 12 warns of the undefined registers in its own intrinsics.
  target_compile_options(avx512 PRIVATE "$<$<CXX_COMPILER_ID:GNU>:-Wno-uninitialized;-Wno-maybe-uninitialized>")
  # GCC copies a struct 16 bytes at a time, and a load of the whole register then stalls.
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-mmove-max=256 HAS_MOVE_MAX)
  if(HAS_MOVE_MAX)
    target_compile_options(avx2 PRIVATE -mmove-max=256 -mstore-max=256)
    target_compile_options(avx512 PRIVATE -mmove-max=512 -mstore-max=512)
  endif()
  foreach(set avx2 avx512)
    # GCC orders x86 instructions only after it has chosen registers, unless asked.
    target_compile_options(${set} PRIVATE "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns;-fsched-pressure>")
    target_compile_definitions(${set} PRIVATE TDOPF_WORK=work_${set} TDOPF_CHORD=chord_${set})
    target_link_libraries(kernel PRIVATE ${set})
  endforeach()
  target_compile_definitions(kernel PRIVATE TDOPF_HAS_AVX2)
endif()

install(TARGETS kernel LIBRARY DESTINATION tdopf_jax)
