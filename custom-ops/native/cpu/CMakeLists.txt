add_library(dragon_onnx_ops SHARED ../register.cc ../collectives/group.cc ../cuda/loader.cc instruction_set.cc
            windows/indirection.cc windows/window.cc workspace.cc)
target_link_libraries(dragon_onnx_ops PRIVATE dragon_onnx_common dragon_onnx_system)
target_link_options(dragon_onnx_ops PRIVATE ${DRAGON_ONNX_NO_UNDEFINED})

file(GLOB kernel_sources CONFIGURE_DEPENDS kernels.cc update.cc convolution/*.cc elementwise/*.cc layers/*.cc
     losses/*.cc normalization/*.cc products/*.cc)

# Compiles those into the namespace `name`, with the flags that follow.
function(add_instruction_set name)
  add_library(dragon_onnx_${name} OBJECT ${kernel_sources})
  target_compile_definitions(dragon_onnx_${name} PRIVATE DRAGON_ISA=${name})
  target_compile_options(dragon_onnx_${name} PRIVATE -fno-math-errno -fno-trapping-math -ffp-contract=fast ${ARGN})
  target_sources(dragon_onnx_ops PRIVATE $<TARGET_OBJECTS:dragon_onnx_${name}>)
endfunction()

# From the narrowest up: of an inline function that several builds share, the linker keeps the first copy.
add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2_flags -mavx2 -mfma -mf16c -mbmi -mbmi2 -mpopcnt)
  add_instruction_set(avx2 ${avx2_flags})
  add_instruction_set(avx512 ${avx2_flags} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
endif()
