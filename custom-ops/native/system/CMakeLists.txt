# What the op library and the addon need on each system. Each compiles its own copy of system.cc.
add_library(dragon_onnx_system INTERFACE)
target_sources(dragon_onnx_system INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/system.cc)
target_link_libraries(dragon_onnx_system INTERFACE dragon_onnx_compat ${CMAKE_DL_LIBS})

# How the addon reaches Node-API, which the program that loads it provides.
add_library(dragon_onnx_node_api INTERFACE)

if(WIN32)
  set(list ${CMAKE_CURRENT_BINARY_DIR}/node_api.inc)
  if(NODE_API_DIR)
    file(STRINGS ${NODE_API_DIR}/def/node_api.def functions REGEX "^(napi|node_api)_")
    list(TRANSFORM functions REPLACE ".+" "NODE_API(\\0)\n")
    list(JOIN functions "" functions)
    file(CONFIGURE OUTPUT ${list} CONTENT "${functions}")
  endif()
  target_compile_definitions(dragon_onnx_node_api INTERFACE NAPI_EXTERN= DRAGON_NODE_API_LIST="${list}")
elseif(APPLE)
  target_link_options(dragon_onnx_node_api INTERFACE LINKER:-undefined,dynamic_lookup)
else()
  # Keeps copies of standard templates, some built for wide vectors, from other libraries.
  target_link_options(dragon_onnx_system INTERFACE LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
  set(DRAGON_ONNX_NO_UNDEFINED LINKER:--no-undefined PARENT_SCOPE)
endif()
