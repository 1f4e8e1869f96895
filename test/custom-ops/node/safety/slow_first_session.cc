// An onnxruntime that turns a rare race into a certain failure: the process's first session takes long to
// make, and another one that starts meanwhile is refused. The real one adds our domains to an unguarded map
// at that time.
#include <dlfcn.h>
#include <unistd.h>

#include <atomic>
#include <cstdlib>
#include <cstring>

#include "ort/api.h"

namespace {

constexpr size_t kEntries = 280, kCreateSessionFromArray = 8;

const OrtApi* real;
void* table[kEntries];
std::atomic<bool> first_begun, first_made;

OrtStatus* CreateSession(const OrtEnv* env, const void* model, size_t size, const OrtSessionOptions* options,
                         OrtSession** out) {
  if (!first_begun.exchange(true)) {
    usleep(500'000);
  } else if (!first_made) {
    return real->CreateStatus(ORT_FAIL, "made beside the first session");
  }
  OrtStatus* status = real->CreateSessionFromArray(env, model, size, options, out);
  first_made = true;
  return status;
}

const OrtApi* GetApi(uint32_t) { return reinterpret_cast<const OrtApi*>(table); }

}  // namespace

extern "C" const OrtApiBase* OrtGetApiBase() {
  void* library = dlopen(std::getenv("REAL_ONNXRUNTIME"), RTLD_NOW);
  const OrtApiBase* real_base = reinterpret_cast<const OrtApiBase* (*)()>(dlsym(library, "OrtGetApiBase"))();
  real = real_base->GetApi(kOrtApiVersion);
  std::memcpy(table, static_cast<const void*>(real), sizeof table);
  table[kCreateSessionFromArray] = reinterpret_cast<void*>(CreateSession);
  static const OrtApiBase base{GetApi, [] { return "slow"; }};
  return &base;
}
