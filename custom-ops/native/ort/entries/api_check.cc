// Compiled only when ORT_INCLUDE_DIR is set: holds our declarations against onnxruntime's own header.
#include <onnxruntime_c_api.h>

#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "system/system.h"

#pragma GCC diagnostic ignored "-Wignored-attributes"

#define ORT_ENTRY(index, Result, Name, Parameters)                                                   \
  static_assert(offsetof(OrtApi, Name) == index * sizeof(void*), #Name " has another position");     \
  static_assert(std::is_convertible_v<decltype(OrtApi::Name), Result(*) Parameters>,                 \
                #Name " has another type");                                                          \
  static_assert(index <= offsetof(OrtApi, AddExternalInitializersFromFilesInMemory) / sizeof(void*), \
                #Name " is newer than onnxruntime 1.18");
#include "ort/entries/device_entries.inc"
#include "ort/entries/kernel_entries.inc"
#include "ort/entries/session_entries.inc"

namespace ours {
#include "ort/types.h"
}

#define SAME_FIELD(Name) static_assert(offsetof(ours::OrtCustomOp, Name) == offsetof(OrtCustomOp, Name))
SAME_FIELD(version);
SAME_FIELD(CreateKernel);
SAME_FIELD(GetName);
SAME_FIELD(GetExecutionProviderType);
SAME_FIELD(GetInputType);
SAME_FIELD(GetInputTypeCount);
SAME_FIELD(GetOutputType);
SAME_FIELD(GetOutputTypeCount);
SAME_FIELD(KernelCompute);
SAME_FIELD(KernelDestroy);
SAME_FIELD(GetInputCharacteristic);
SAME_FIELD(GetOutputCharacteristic);
SAME_FIELD(GetInputMemoryType);
SAME_FIELD(GetVariadicInputMinArity);
SAME_FIELD(GetVariadicInputHomogeneity);
SAME_FIELD(GetVariadicOutputMinArity);
SAME_FIELD(GetVariadicOutputHomogeneity);
SAME_FIELD(CreateKernelV2);
SAME_FIELD(KernelComputeV2);
SAME_FIELD(InferOutputShapeFn);
SAME_FIELD(GetStartVersion);
SAME_FIELD(GetEndVersion);
SAME_FIELD(GetMayInplace);
SAME_FIELD(ReleaseMayInplace);
SAME_FIELD(GetAliasMap);
SAME_FIELD(ReleaseAliasMap);

#define SAME_ALLOCATOR_FIELD(Name) \
  static_assert(offsetof(ours::OrtAllocator, Name) == offsetof(OrtAllocator, Name))
SAME_ALLOCATOR_FIELD(Alloc);
SAME_ALLOCATOR_FIELD(Free);
SAME_ALLOCATOR_FIELD(Info);
SAME_ALLOCATOR_FIELD(Reserve);

#define SAME_VALUE(Name) static_assert(int{ours::Name} == int{Name})
SAME_VALUE(ORT_FAIL);
SAME_VALUE(ORT_INVALID_ARGUMENT);
SAME_VALUE(OrtDeviceAllocator);
SAME_VALUE(OrtArenaAllocator);
SAME_VALUE(OrtMemTypeCPUInput);
SAME_VALUE(OrtMemTypeDefault);
SAME_VALUE(INPUT_OUTPUT_REQUIRED);
SAME_VALUE(INPUT_OUTPUT_OPTIONAL);
SAME_VALUE(ORT_LOGGING_LEVEL_WARNING);
SAME_VALUE(ONNX_TYPE_TENSOR);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING);
SAME_VALUE(ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16);
