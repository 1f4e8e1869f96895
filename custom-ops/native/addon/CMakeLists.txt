# Without the Node-API headers, CMake makes only the op library.
if(NOT NODE_API_DIR)
  return()
endif()

find_package(Threads REQUIRED)
# Not a MODULE, which on macOS is a bundle: zig cannot link one.
add_library(dragon_onnx_addon SHARED
  addon.cc cuda.cc groups.cc runtime.cc workers.cc
  session/arena.cc session/memory_pool.cc session/options.cc session/run.cc session/session.cc session/tensors.cc
  ../collectives/background.cc ../collectives/communicator.cc ../collectives/transports/local_transport.cc)
set_target_properties(dragon_onnx_addon PROPERTIES OUTPUT_NAME dragon_onnx PREFIX "" SUFFIX ".node")
target_include_directories(dragon_onnx_addon SYSTEM PRIVATE ${NODE_API_DIR}/include ${NODE_ADDON_API_DIR})
target_precompile_headers(dragon_onnx_addon PRIVATE <napi.h>)
target_link_libraries(dragon_onnx_addon PRIVATE dragon_onnx_system dragon_onnx_node_api Threads::Threads)

# Any C++ exception becomes a JavaScript one, unless its worker thread is being terminated.
target_compile_definitions(dragon_onnx_addon PRIVATE
  NAPI_VERSION=8 NODE_ADDON_API_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL
  NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
