#include "cuda/loader.h"

#include <dlfcn.h>
#include <unistd.h>

#include <cstdio>
#include <string>

#include "collectives/group.h"

namespace dragon {
namespace {

std::string BesideThisLibrary(const char* name) {
  Dl_info self{};
  dladdr(reinterpret_cast<void*>(&BesideThisLibrary), &self);
  const std::string path = self.dli_fname ? self.dli_fname : "";
  return path.substr(0, path.rfind('/') + 1) + name;
}

}  // namespace

void LoadCudaKernels(Registry& registry) {
  const std::string path = BesideThisLibrary("libdragon_onnx_cuda.so");
  if (access(path.c_str(), F_OK) != 0) return;
  // Never closed, like the registry. Loading it does not touch the driver.
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* add = library ? dlsym(library, "DragonAddCudaKernels") : nullptr;
  if (!add) {
    std::fprintf(stderr, "dragon-onnx: only the CPU kernels are registered: %s\n", dlerror());
    return;
  }
  reinterpret_cast<void (*)(Registry&, GroupFinder)>(add)(registry, FindGroup);
}

}  // namespace dragon
