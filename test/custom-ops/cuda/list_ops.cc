// Prints "provider name" for each kernel that the op library at argv[1] registers. It plays onnxruntime,
// which has no call that lists them.
#include <dlfcn.h>

#include <cstdio>

#include "ort/types.h"

namespace {

enum Entry {
#define ORT_ENTRY(index, Result, Name, Parameters) k##Name = index,
#include "ort/entries/kernel_entries.inc"
  kEntries
};

void* table[kEntries];

OrtStatus* CreateDomain(const char*, OrtCustomOpDomain**) { return nullptr; }
OrtStatus* AddDomain(OrtSessionOptions*, OrtCustomOpDomain*) { return nullptr; }

OrtStatus* AddOp(OrtCustomOpDomain*, const OrtCustomOp* op) {
  std::printf("%s %s\n", op->GetExecutionProviderType(op), op->GetName(op));
  return nullptr;
}

}  // namespace

int main(int, char** argv) {
  table[kCreateCustomOpDomain] = reinterpret_cast<void*>(CreateDomain);
  table[kAddCustomOpDomain] = reinterpret_cast<void*>(AddDomain);
  table[kCustomOpDomain_Add] = reinterpret_cast<void*>(AddOp);
  const OrtApiBase base{[](uint32_t) { return reinterpret_cast<const OrtApi*>(table); }, nullptr};
  void* entry = dlsym(dlopen(argv[1], RTLD_NOW), "RegisterCustomOps");
  return reinterpret_cast<OrtStatus* (*)(OrtSessionOptions*, const OrtApiBase*)>(entry)(nullptr, &base) ? 1
                                                                                                        : 0;
}
