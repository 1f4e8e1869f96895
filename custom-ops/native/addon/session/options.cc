#include "addon/session/options.h"

namespace dragon::addon {
namespace {

// Applies the settings that are present; the rest keep onnxruntime's defaults.
class Settings {
 public:
  explicit Settings(Napi::Object object) : object_(object) {}

  template <class Apply>
  void Flag(const char* name, Apply apply) const {
    if (object_.Get(name).ToBoolean()) Check(apply());
  }

  template <class Apply>
  void Number(const char* name, Apply apply) const {
    if (const Napi::Value value = object_.Get(name); value.IsNumber()) Check(apply(int(Integer(value))));
  }

  template <class Apply>
  void String(const char* name, Apply apply) const {
    if (const Napi::Value value = object_.Get(name); value.IsString()) Check(apply(Text(value).c_str()));
  }

  // A list of `[key, value]`.
  template <class Apply>
  void Entries(const char* name, Apply apply) const {
    const auto entries = object_.Get(name).As<Napi::Array>();
    for (uint32_t i = 0; i < entries.Length(); ++i) {
      const auto entry = entries.Get(i).As<Napi::Array>();
      Check(apply(Text(entry.Get(0u)).c_str(), entry.Get(1u)));
    }
  }

 private:
  Napi::Object object_;
};

}  // namespace

Owned<OrtSessionOptions> ReadSessionOptions(Napi::Object object) {
  const OrtApi& api = Api();
  auto options = Make<OrtSessionOptions>([&](auto out) { return api.CreateSessionOptions(out); });
  OrtSessionOptions* o = options.get();
  const Settings settings(object);
  settings.Number("intraOpNumThreads", [&](int n) { return api.SetIntraOpNumThreads(o, n); });
  settings.Number("interOpNumThreads", [&](int n) { return api.SetInterOpNumThreads(o, n); });
  settings.Number("optimizationLevel",
                  [&](int n) { return api.SetSessionGraphOptimizationLevel(o, GraphOptimizationLevel(n)); });
  settings.Number("executionMode", [&](int n) { return api.SetSessionExecutionMode(o, ExecutionMode(n)); });
  settings.Number("logSeverityLevel", [&](int n) { return api.SetSessionLogSeverityLevel(o, n); });
  settings.Number("logVerbosityLevel", [&](int n) { return api.SetSessionLogVerbosityLevel(o, n); });
  settings.Flag("disableCpuMemArena", [&] { return api.DisableCpuMemArena(o); });
  settings.Flag("disableMemPattern", [&] { return api.DisableMemPattern(o); });
  settings.String("logId", [&](const char* id) { return api.SetSessionLogId(o, id); });
  settings.String("profileFilePrefix",
                  [&](const char* prefix) { return api.EnableProfiling(o, os::ToPath(prefix).c_str()); });
  settings.String("optimizedModelFilePath", [&](const char* path) {
    return api.SetOptimizedModelFilePath(o, os::ToPath(path).c_str());
  });
  settings.Entries("freeDimensions", [&](const char* name, Napi::Value size) {
    return api.AddFreeDimensionOverrideByName(o, name, Integer(size));
  });
  settings.Entries("config", [&](const char* key, Napi::Value value) {
    return api.AddSessionConfigEntry(o, key, Text(value).c_str());
  });
  settings.Entries("externalData", [&](const char* name, Napi::Value data) {
    const os::Path path = os::ToPath(name);
    const auto* characters = path.c_str();
    const Bytes bytes = BytesOf(data);
    return api.AddExternalInitializersFromFilesInMemory(o, &characters, &bytes.data, &bytes.size, 1);
  });
  return options;
}

Owned<OrtRunOptions> ReadRunOptions(Napi::Value object) {
  const OrtApi& api = Api();
  auto options = Make<OrtRunOptions>([&](auto out) { return api.CreateRunOptions(out); });
  if (object.IsUndefined()) return options;
  OrtRunOptions* o = options.get();
  const Settings settings(object.As<Napi::Object>());
  settings.Number("logSeverityLevel", [&](int n) { return api.RunOptionsSetRunLogSeverityLevel(o, n); });
  settings.Number("logVerbosityLevel", [&](int n) { return api.RunOptionsSetRunLogVerbosityLevel(o, n); });
  settings.String("tag", [&](const char* tag) { return api.RunOptionsSetRunTag(o, tag); });
  settings.Flag("terminate", [&] { return api.RunOptionsSetTerminate(o); });
  settings.Entries("config", [&](const char* key, Napi::Value value) {
    return api.AddRunConfigEntry(o, key, Text(value).c_str());
  });
  return options;
}

}  // namespace dragon::addon
