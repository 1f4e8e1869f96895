#include "cuda/loader.h"

#include <cstdio>
#include <stdexcept>
#include <string>

#include "collectives/group.h"
#include "system/system.h"

namespace dragon {

void LoadCudaKernels(Registry& registry) {
  const std::string self = os::ThisLibraryPath();
  const std::string path = self.substr(0, self.rfind('/') + 1) + "libdragon_onnx_cuda.so";
  std::FILE* file = std::fopen(path.c_str(), "rb");
  if (!file) return;
  std::fclose(file);
  void* add = nullptr;
  try {
    // Loading it does not touch the driver.
    add = os::FindSymbol(os::OpenLibrary(path), "DragonAddCudaKernels");
  } catch (const std::runtime_error& error) {
    std::fprintf(stderr, "dragon-onnx: only the CPU kernels are registered: %s\n", error.what());
    return;
  }
  reinterpret_cast<void (*)(Registry&, GroupFinder)>(add)(registry, FindGroup);
}

}  // namespace dragon
