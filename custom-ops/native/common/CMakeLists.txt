# What the kernels of every device share.
file(GLOB sources CONFIGURE_DEPENDS *.cc layers/*.cc losses/*.cc ../ort/*.cc)
add_library(dragon_onnx_common STATIC ${sources})
# Apart, these small files spend most of their compile time on the standard headers.
set_target_properties(dragon_onnx_common PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(dragon_onnx_common PRIVATE -O1)
