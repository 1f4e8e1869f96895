cmake_minimum_required(VERSION 3.18)
project(dragon_onnx LANGUAGES CXX)

set(ORT_INCLUDE_DIR "$ENV{ORT_INCLUDE_DIR}" CACHE PATH "A folder with onnxruntime_c_api.h to check ort/ against")
set(NODE_API_DIR "" CACHE PATH "The npm package node-api-headers")
set(NODE_ADDON_API_DIR "" CACHE PATH "The npm package node-addon-api")

include(settings.cmake)

add_subdirectory(compat)
add_subdirectory(system)
add_subdirectory(collectives)
add_subdirectory(common)
add_subdirectory(cpu)
add_subdirectory(addon)

if(ORT_INCLUDE_DIR)
  add_library(dragon_onnx_api_check OBJECT ort/entries/api_check.cc)
  target_include_directories(dragon_onnx_api_check SYSTEM PRIVATE ${ORT_INCLUDE_DIR})
endif()
