cmake_minimum_required(VERSION 3.20...4.0)
project(tensketch LANGUAGES CXX)

# There, other wheels carry OpenMP runtimes that abort on meeting a second one.
if(APPLE OR WIN32)
  set(openmp_is_safe OFF)
else()
  set(openmp_is_safe ON)
endif()
option(TENSKETCH_OPENMP "Use OpenMP if the compiler has it, and not our own threads" ${openmp_is_safe})
option(TENSKETCH_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
set(TENSKETCH_SANITIZED_LEVEL "" CACHE STRING "The only CPU level to instrument, if not all")
option(TENSKETCH_EMULATE_AVX512 "Build the 64-byte kernels from AVX2 instructions, for tests" OFF)
option(TENSKETCH_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
# Link-time optimisation could move code from one CPU level into another.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module NumPy)
find_package(pybind11 CONFIG REQUIRED)

include_directories(cpp)
add_compile_options(-Wall -Wextra -fno-math-errno $<$<BOOL:${TENSKETCH_WERROR}>:-Werror>)
if(WIN32)
  add_compile_definitions(NOMINMAX _CRT_SECURE_NO_WARNINGS)
endif()
if(TENSKETCH_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -Og -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

# Intel's Skylake cores decode a loop anew on every turn if one of its jumps crosses 32 bytes.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-Wa,-mbranches-within-32B-boundaries TENSKETCH_ALIGNS_JUMPS)
if(TENSKETCH_ALIGNS_JUMPS)
  add_compile_options(-Wa,-mbranches-within-32B-boundaries)
endif()

file(GLOB sources CONFIGURE_DEPENDS
     cpp/base/*.cpp cpp/random/*.cpp cpp/formats/*.cpp cpp/ops/*/*.cpp)
list(FILTER sources EXCLUDE REGEX "/base/team.cpp$")
# A stored code must mean the same on every machine.
set_source_files_properties(cpp/formats/integer_code.cpp PROPERTIES
                            COMPILE_OPTIONS -ffp-contract=off SKIP_UNITY_BUILD_INCLUSION ON)
file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
# pybind11's headers are most of the build time, so the bindings are compiled as one unit.
add_library(bindings OBJECT ${bindings})
set_target_properties(bindings PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(bindings PRIVATE $<IF:$<BOOL:${TENSKETCH_SANITIZE}>,-O0,-O1>)
target_link_libraries(bindings PRIVATE pybind11::module)
target_include_directories(bindings SYSTEM PRIVATE ${Python_NumPy_INCLUDE_DIRS})
pybind11_add_module(_core ${sources} cpp/kernels/dispatch.cpp)
target_link_libraries(_core PRIVATE bindings)
if(TENSKETCH_SANITIZE)
  # Instrumenting the shared templates once for each folder shortens this slow build.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_compile_options(_core PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
  foreach(source IN LISTS sources)
    string(REGEX REPLACE "^.*/cpp/([a-z]+)/.*$" "\\1" group ${source})
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
endif()

function(add_cpu_level name vector_bytes)
  add_library(kernels_${name} OBJECT cpp/kernels/level.cpp)
  target_compile_definitions(kernels_${name} PRIVATE
                             TENSKETCH_LEVEL=${name} TENSKETCH_VECTOR_BYTES=${vector_bytes})
  target_compile_options(kernels_${name} PRIVATE -ffp-contract=fast ${ARGN})
  if(TENSKETCH_SANITIZED_LEVEL AND NOT name STREQUAL TENSKETCH_SANITIZED_LEVEL)
    target_compile_options(kernels_${name} PRIVATE -fno-sanitize=all -O0)
  endif()
  target_link_libraries(_core PRIVATE kernels_${name})
endfunction()

add_cpu_level(baseline 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(_core PRIVATE TENSKETCH_X86_LEVELS)
  add_cpu_level(avx2 32 -mavx2 -mfma)
  if(TENSKETCH_EMULATE_AVX512)
    target_compile_definitions(_core PRIVATE TENSKETCH_EMULATE_AVX512)
    add_cpu_level(avx512 64 -mavx2 -mfma -Wno-psabi)
  else()
    add_cpu_level(avx512 64 -mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma)
  endif()
endif()

# Only this file sees OpenMP, so builds with and without it share the rest in a compiler cache.
add_library(team OBJECT cpp/base/team.cpp)
find_package(Threads REQUIRED)
target_link_libraries(_core PRIVATE team Threads::Threads)
if(TENSKETCH_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(team PRIVATE OpenMP::OpenMP_CXX)
  endif()
endif()

install(TARGETS _core LIBRARY DESTINATION tensketch)
