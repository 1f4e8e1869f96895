# A project of its own, so that no fault of a CUDA toolkit can stop the build of the CPU library.
cmake_minimum_required(VERSION 3.18)
project(dragon_onnx_cuda LANGUAGES CXX)

set(DRAGON_ONNX_CUDA_ARCHITECTURES all CACHE STRING "As in 80,90, or all for sm_75 to sm_120")
set(CUDNN_INCLUDE_DIR "" CACHE PATH "The folder with cuDNN 9's cudnn.h")

include(../settings.cmake)
set(CMAKE_CUDA_ARCHITECTURES OFF)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
enable_language(CUDA)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
  message(FATAL_ERROR "The CUDA kernels need nvcc 12 or later, not ${CMAKE_CUDA_COMPILER_VERSION}")
endif()

string(REGEX MATCHALL "[^, ]+" codes "${DRAGON_ONNX_CUDA_ARCHITECTURES}")
list(TRANSFORM codes PREPEND sm_)
if(NOT codes OR codes STREQUAL "sm_all")
  # An older toolkit does not know the newest GPUs, which then compile the PTX.
  execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --list-gpu-code OUTPUT_VARIABLE known)
  string(REGEX MATCHALL "sm_[0-9]+" codes "${known}")
  list(FILTER codes INCLUDE REGEX "^sm_(75|80|86|89|90|100|120)$")
endif()
list(JOIN codes "," codes)

add_subdirectory(../common common)
add_subdirectory(../compat compat)
file(GLOB kernel_sources CONFIGURE_DEPENDS *.cu convolution/*.cc layers/*.cu losses/*.cu)
add_library(dragon_onnx_cuda SHARED ${kernel_sources} all_reduce.cc device/stream.cc library.cc)
target_include_directories(dragon_onnx_cuda SYSTEM PRIVATE ${CUDNN_INCLUDE_DIR} ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
# The kernels use nothing newer than Turing, so one PTX serves every GPU and nvcc's slow front end runs once.
target_compile_options(dragon_onnx_cuda PRIVATE
  "$<$<COMPILE_LANGUAGE:CUDA>:--generate-code=arch=compute_75,code=[${codes},compute_75]>")
# A private, static runtime suits any CUDA version of onnxruntime, and opens the driver only when first called.
set_target_properties(dragon_onnx_cuda PROPERTIES CUDA_RUNTIME_LIBRARY Static)
target_link_libraries(dragon_onnx_cuda PRIVATE dragon_onnx_common dragon_onnx_compat ${CMAKE_DL_LIBS})
target_link_options(dragon_onnx_cuda PRIVATE LINKER:--no-undefined,--exclude-libs,ALL)
