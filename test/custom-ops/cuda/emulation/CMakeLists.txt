# Builds the CUDA kernels for the host, as a stand-in for the op library.
cmake_minimum_required(VERSION 3.18)
project(dragon_onnx_cuda_emulation LANGUAGES CXX)

option(SANITIZE "Check every access, and the alignment of vector loads" OFF)
set(CUDNN_INCLUDE_DIR "" CACHE PATH "The folder with cuDNN 9's cudnn.h")

set(native ${PROJECT_SOURCE_DIR}/../../../../custom-ops/native)
include(${native}/settings.cmake)
set(CMAKE_CXX_FLAGS_RELEASE -O1)
add_subdirectory(${native}/common common)

include_directories(. include)
include_directories(SYSTEM ${CUDNN_INCLUDE_DIR})

add_library(fiber OBJECT fiber.cc)
add_library(device OBJECT device_buffer.cc stream.cc)

# A library of its own with cuDNN's soname, so that the kernels find it as they find the provider's.
add_library(cudnn SHARED cudnn/backward.cc cudnn/convolution.cc cudnn/descriptors.cc)
set_target_properties(cudnn PROPERTIES SOVERSION 9 CXX_VISIBILITY_PRESET default)
target_link_libraries(cudnn PRIVATE device)

file(GLOB_RECURSE kernels CONFIGURE_DEPENDS ${native}/cuda/*.cu)
set_source_files_properties(${kernels} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS -xc++)
file(GLOB convolution CONFIGURE_DEPENDS ${native}/cuda/convolution/*.cc)
add_library(dragon_onnx_ops SHARED ${kernels} ${convolution} ${native}/cuda/all_reduce.cc
  ${native}/cuda/device/stream.cc ${native}/collectives/group.cc grid.cc library.cc runtime.cc)
target_compile_options(dragon_onnx_ops PRIVATE -Wno-unknown-pragmas)
target_link_libraries(dragon_onnx_ops PRIVATE dragon_onnx_common cudnn device fiber ${CMAKE_DL_LIBS})
target_link_options(dragon_onnx_ops PRIVATE LINKER:-z,nodelete,--no-as-needed)

if(SANITIZE)
  set(sanitizers -fsanitize=address,alignment,bounds,shift,integer-divide-by-zero -fno-sanitize-recover=all)
  foreach(target cudnn device dragon_onnx_ops)
    target_compile_options(${target} PRIVATE ${sanitizers} -g1)
    target_link_options(${target} PRIVATE ${sanitizers})
  endforeach()
endif()
