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

Owned<OrtSession> Load(const void* model, size_t size, const OrtSessionOptions* options) {
  return Make<OrtSession>(
      [&](auto out) { return Api().CreateSessionFromArray(TheRuntime().env, model, size, options, out); });
}

// onnxruntime adds a session's domains to a map of the whole process, which it reads and writes with no lock.
// So a session of one node adds ours, once, while every other thread waits.
void DeclareDomainsOnce(const std::string& ops_library) {
  static constexpr char kModel[] =
      "\x08\x08"                                   // ir_version: 8
      "\x42\x02\x10\x12"                           // opset_import { version: 18 }
      "\x3a\x20\x12\x01g"                          // graph { name: "g"
      "\x0a\x0b\x0a\x01x\x12\x01y\x22\x03Neg"      //   node { input: "x" output: "y" op_type: "Neg" }
      "\x5a\x09\x0a\x01x\x12\x04\x0a\x02\x08\x01"  //   input { name: "x" type: float }
      "\x62\x03\x0a\x01y";                         //   output { name: "y" } }
  [[maybe_unused]] static const bool declared = [&] {
    const auto options = Make<OrtSessionOptions>([](auto out) { return Api().CreateSessionOptions(out); });
    Check(Api().SetIntraOpNumThreads(options.get(), 1));
    RegisterOps(options.get(), ops_library);
    Load(kModel, sizeof kModel - 1, options.get());
    return true;
  }();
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
  const std::string ops_library = Text(settings.Get("opsLibrary"));
  DeclareDomainsOnce(ops_library);
  RegisterOps(options.get(), ops_library);

  const auto session = std::make_shared<Session>();
  if (!settings.Get("disableCpuMemArena").ToBoolean()) session->pool.emplace(options.get());
  session->has_collectives = settings.Get("hasCollectives").ToBoolean();
  if (const Napi::Value cuda = settings.Get("cuda"); cuda.IsObject()) {
    session->device_memory = UseCuda(options.get(), cuda.As<Napi::Object>());
  }

  Job job{[=] {
    session->ort = Load(model.data, model.size, options.get());
    os::ReturnFreedMemory();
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
