# cmake-js supplies the Node-API headers. A plain CMake build makes only the op library.
if(NOT CMAKE_JS_INC)
  return()
endif()

find_package(Threads REQUIRED)
add_library(dragon_onnx_addon MODULE
  addon.cc cuda.cc groups.cc runtime.cc workers.cc
  session/arena.cc session/memory_pool.cc session/options.cc session/run.cc session/session.cc session/tensors.cc
  ../collectives/background.cc ../collectives/communicator.cc ../collectives/transports/local_transport.cc)
set_target_properties(dragon_onnx_addon PROPERTIES OUTPUT_NAME dragon_onnx PREFIX "" SUFFIX ".node")
target_include_directories(dragon_onnx_addon SYSTEM PRIVATE ${CMAKE_JS_INC})
target_precompile_headers(dragon_onnx_addon PRIVATE <napi.h>)
target_link_libraries(dragon_onnx_addon PRIVATE dragon_onnx_compat Threads::Threads ${CMAKE_DL_LIBS})

# Any C++ exception becomes a JavaScript one, unless its worker thread is being terminated.
target_compile_definitions(dragon_onnx_addon PRIVATE
  NAPI_VERSION=8 NODE_ADDON_API_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL
  NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)

if(APPLE)
  target_link_options(dragon_onnx_addon PRIVATE -undefined dynamic_lookup)
else()
  # Node unloads an addon with the last worker that used it, but onnxruntime and the kernels still point into it.
  target_link_options(dragon_onnx_addon PRIVATE -Wl,-z,nodelete)
endif()
