# A library that links this loads wherever onnxruntime's does, though it was built on a newer Linux.
add_library(dragon_onnx_compat INTERFACE)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #include <cstddef>
  #if !__x86_64__ || !__GLIBC__ || !__GLIBCXX__
  #error
  #endif
  int main() {}" DRAGON_ONNX_GNU_X64)
if(NOT DRAGON_ONNX_GNU_X64)
  return()
endif()

add_library(dragon_onnx_old_symbols STATIC old_symbols.cc)

# The linker sends each use of NAME to the __wrap_NAME that the file defines.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS old_symbols.cc)
file(READ old_symbols.cc source)
string(REGEX MATCHALL "(\nOLD_VERSION\\(| __wrap_)[A-Za-z0-9_]+" wraps "${source}")
list(TRANSFORM wraps REPLACE "^(\nOLD_VERSION\\(| __wrap_)" "LINKER:--wrap=")
target_link_options(dragon_onnx_compat INTERFACE ${wraps})

# Before glibc 2.34, these held functions that are now in libc.
target_link_libraries(dragon_onnx_compat INTERFACE dragon_onnx_old_symbols
  -Wl,--push-state,--no-as-needed,-l:libdl.so.2,-l:libpthread.so.0,-l:librt.so.1,--pop-state)
