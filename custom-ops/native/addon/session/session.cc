#include "addon/session/session.h"

#include "addon/cuda.h"
#include "addon/groups.h"
#include "addon/session/options.h"
#include "addon/session/tensors.h"
#include "addon/workers.h"

namespace dragon::addon {
namespace {

enum class Side { kInputs, kOutputs };

void RegisterOps(OrtSessionOptions* options, const std::string& path) {
  const Library library(path);
  library.Get<void(GroupFinder)>("DragonSetGroupFinder")(FindOpenGroup);
  Check(library.Get<OrtStatus*(OrtSessionOptions*, const OrtApiBase*)>("RegisterCustomOps")(
      options, TheRuntime().base));
}

std::vector<std::string> Names(const OrtSession* session, Side side) {
  const bool inputs = side == Side::kInputs;
  size_t count = 0;
  Check(inputs ? Api().SessionGetInputCount(session, &count) : Api().SessionGetOutputCount(session, &count));
  std::vector<std::string> names;
  for (size_t i = 0; i < count; ++i) {
    const auto name = Make<char>([&](auto out) {
      return inputs ? Api().SessionGetInputName(session, i, TheRuntime().allocator, out)
                    : Api().SessionGetOutputName(session, i, TheRuntime().allocator, out);
    });
    names.emplace_back(name.get());
  }
  return names;
}

Napi::Object DescribeValue(Napi::Env env, const std::string& name, const OrtTypeInfo* type_info) {
  auto value = Napi::Object::New(env);
  value.Set("name", name);
  const OrtTensorTypeAndShapeInfo* tensor_info = nullptr;
  Check(Api().CastTypeInfoToTensorInfo(type_info, &tensor_info));
  if (!tensor_info) return value;
  const TensorType type(tensor_info);
  std::vector<const char*> symbols(type.dims.size());
  Check(Api().GetSymbolicDimensions(tensor_info, symbols.data(), symbols.size()));
  value.Set("type", static_cast<int>(type.element));
  value.Set("shape", MakeArray(env, symbols.size(), [&](size_t i) -> Napi::Value {
              if (type.dims[i] < 0) return Napi::String::New(env, symbols[i]);
              return Napi::Number::New(env, type.dims[i]);
            }));
  return value;
}

Napi::Array DescribeValues(Napi::Env env, const Session& session, Side side) {
  const bool inputs = side == Side::kInputs;
  const auto& names = inputs ? session.input_names : session.output_names;
  return MakeArray(env, names.size(), [&](size_t i) {
    const auto type_info = Make<OrtTypeInfo>([&](auto out) {
      return inputs ? Api().SessionGetInputTypeInfo(session.ort.get(), i, out)
                    : Api().SessionGetOutputTypeInfo(session.ort.get(), i, out);
    });
    return DescribeValue(env, names[i], type_info.get());
  });
}

Napi::Value DescribeSession(Napi::Env env, const std::shared_ptr<Session>& session) {
  auto result = Napi::Object::New(env);
  result.Set("handle", ToHandle(env, session));
  result.Set("inputs", DescribeValues(env, *session, Side::kInputs));
  result.Set("outputs", DescribeValues(env, *session, Side::kOutputs));
  return result;
}

}  // namespace

Napi::Value CreateSession(const Napi::CallbackInfo& info) {
  const Bytes model = BytesOf(info[0]);
  const auto settings = info[1].As<Napi::Object>();
  const std::shared_ptr<OrtSessionOptions> options = ReadSessionOptions(settings);
  RegisterOps(options.get(), Text(settings.Get("opsLibrary")));

  const auto session = std::make_shared<Session>();
  if (!settings.Get("disableCpuMemArena").ToBoolean()) session->pool.emplace(options.get());
  session->has_collectives = settings.Get("hasCollectives").ToBoolean();
  if (const Napi::Value cuda = settings.Get("cuda"); cuda.IsObject()) {
    session->device_memory = UseCuda(options.get(), cuda.As<Napi::Object>());
  }

  Job job{[=] {
    session->ort = Make<OrtSession>([&](auto out) {
      return Api().CreateSessionFromArray(TheRuntime().env, model.data, model.size, options.get(), out);
    });
    session->input_names = Names(session->ort.get(), Side::kInputs);
    session->output_names = Names(session->ort.get(), Side::kOutputs);
  }};
  job.result = [=](Napi::Env env) { return DescribeSession(env, session); };
  // Constant folding runs kernels.
  job.waits_for_ranks = session->has_collectives;
  return WorkersOf(info.Env()).Submit(info, std::move(job));
}

void KeepOnDevice(const Napi::CallbackInfo& info) {
  FromHandle<Session>(info[0])->on_device =
      FromArray<bool>(info[1], [](Napi::Value v) { return v.ToBoolean().Value(); });
}

Napi::Value EndProfiling(const Napi::CallbackInfo& info) {
  const auto session = FromHandle<Session>(info[0]);
  const auto file = Make<char>(
      [&](auto out) { return Api().SessionEndProfiling(session->ort.get(), TheRuntime().allocator, out); });
  return Napi::String::New(info.Env(), file.get());
}

}  // namespace dragon::addon
