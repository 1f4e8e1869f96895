// Prints a line of JSON for each kernel that the op library at argv[1] registers: its signature, and the
// attributes that it asks for. It plays onnxruntime, which has no call that lists them.
#include <dlfcn.h>

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <string>
#include <vector>

#include "ort/types.h"

namespace {

enum Entry {
#define ORT_ENTRY(index, Result, Name, Parameters) k##Name = index,
#include "ort/entries/kernel_entries.inc"
  kEntries
};

void* table[kEntries];

const OrtApi* const api = reinterpret_cast<const OrtApi*>(table);
OrtStatus* const kFailure = reinterpret_cast<OrtStatus*>(table);
std::string attributes;

OrtStatus* CreateDomain(const char* name, OrtCustomOpDomain** domain) {
  *domain = reinterpret_cast<OrtCustomOpDomain*>(const_cast<char*>(name));
  return nullptr;
}

OrtStatus* Succeed() { return nullptr; }
OrtStatus* Fail() { return kFailure; }

OrtStatus* Asked(const char* name, const char* kind) {
  attributes += std::string(attributes.empty() ? "\"" : ",\"") + name + "\":\"" + kind + "\"";
  return nullptr;
}

OrtStatus* GetFloat(const OrtKernelInfo*, const char* name, float* value) {
  *value = 0.5f;
  return Asked(name, "float");
}

// The backend adds group_handle to a node as it loads the model; no file holds it.
OrtStatus* GetInt(const OrtKernelInfo*, const char* name, int64_t* value) {
  *value = std::strcmp(name, "axis") == 0 ? -1 : 1;
  return std::strcmp(name, "group_handle") == 0 ? kFailure : Asked(name, "int");
}

OrtStatus* GetInts(const OrtKernelInfo*, const char* name, int64_t* values, size_t* count) {
  const std::vector<int64_t> list = std::strcmp(name, "pads") == 0      ? std::vector<int64_t>(4, 0)
                                    : std::strcmp(name, "program") == 0 ? std::vector<int64_t>{0, -1, -1, -1}
                                                                        : std::vector<int64_t>(2, 1);
  *count = list.size();
  if (values) std::copy(list.begin(), list.end(), values);
  return Asked(name, "ints");
}

OrtStatus* AddOp(OrtCustomOpDomain* domain, const OrtCustomOp* op) {
  std::string inputs, outputs;
  const auto add = [](std::string& list, int type) {
    list += (list.empty() ? "" : ",") + std::to_string(type);
  };
  for (size_t i = 0; i < op->GetInputTypeCount(op); ++i) {
    if (op->GetInputCharacteristic(op, i) == INPUT_OUTPUT_REQUIRED) add(inputs, op->GetInputType(op, i));
  }
  for (size_t i = 0; i < op->GetOutputTypeCount(op); ++i) add(outputs, op->GetOutputType(op, i));
  attributes.clear();
  void* kernel = nullptr;
  if (op->CreateKernelV2(op, api, nullptr, &kernel)) return kFailure;
  op->KernelDestroy(kernel);
  std::printf(R"({"provider":"%s","domain":"%s","name":"%s","inputs":[%s],"outputs":[%s],"attributes":{%s}})"
              "\n",
              op->GetExecutionProviderType(op), reinterpret_cast<const char*>(domain), op->GetName(op),
              inputs.c_str(), outputs.c_str(), attributes.c_str());
  return nullptr;
}

const char* Message() { return "the kernel refused its attributes"; }

}  // namespace

int main(int, char** argv) {
  table[kCreateCustomOpDomain] = reinterpret_cast<void*>(CreateDomain);
  table[kCustomOpDomain_Add] = reinterpret_cast<void*>(AddOp);
  table[kKernelInfoGetAttribute_float] = reinterpret_cast<void*>(GetFloat);
  table[kKernelInfoGetAttribute_int64] = reinterpret_cast<void*>(GetInt);
  table[kKernelInfoGetAttributeArray_int64] = reinterpret_cast<void*>(GetInts);
  table[kCreateStatus] = reinterpret_cast<void*>(Fail);
  table[kGetErrorMessage] = reinterpret_cast<void*>(Message);
  for (const Entry entry : {kAddCustomOpDomain, kKernelInfo_GetNodeName, kReleaseStatus}) {
    table[entry] = reinterpret_cast<void*>(Succeed);
  }
  const OrtApiBase base{[](uint32_t) { return api; }, nullptr};
  void* entry = dlsym(dlopen(argv[1], RTLD_NOW), "RegisterCustomOps");
  return reinterpret_cast<OrtStatus* (*)(OrtSessionOptions*, const OrtApiBase*)>(entry)(nullptr, &base) ? 1
                                                                                                        : 0;
}
