# Builds the CUDA kernels for the host, as a stand-in for the op library.
cmake_minimum_required(VERSION 3.18)
project(dragon_onnx_cuda_emulation LANGUAGES CXX)

option(SANITIZE "Check every access, and the alignment of vector loads" OFF)

set(native ${PROJECT_SOURCE_DIR}/../../../../custom-ops/native)
include(${native}/settings.cmake)
set(CMAKE_CXX_FLAGS_RELEASE -O1)
add_subdirectory(${native}/common common)

add_library(fiber OBJECT fiber.cc)

file(GLOB_RECURSE kernels CONFIGURE_DEPENDS ${native}/cuda/*.cu)
set_source_files_properties(${kernels} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS -xc++)
add_library(dragon_onnx_ops SHARED ${kernels} ${native}/cuda/all_reduce.cc ${native}/cuda/device/stream.cc
  ${native}/collectives/group.cc device_buffer.cc grid.cc library.cc runtime.cc stream.cc)
target_include_directories(dragon_onnx_ops PRIVATE include)
target_compile_options(dragon_onnx_ops PRIVATE -Wno-unknown-pragmas)
target_link_libraries(dragon_onnx_ops PRIVATE dragon_onnx_common fiber)
target_link_options(dragon_onnx_ops PRIVATE LINKER:-z,nodelete)

if(SANITIZE)
  set(sanitizers -fsanitize=address,alignment,bounds,shift,integer-divide-by-zero -fno-sanitize-recover=all)
  target_compile_options(dragon_onnx_ops PRIVATE ${sanitizers} -g1)
  target_link_options(dragon_onnx_ops PRIVATE ${sanitizers})
endif()
