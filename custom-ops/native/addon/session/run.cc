#include "addon/session/run.h"

#include <algorithm>

#include "addon/session/options.h"
#include "addon/session/session.h"
#include "addon/session/tensors.h"
#include "addon/workers.h"

namespace dragon::addon {
namespace {

std::vector<OrtValue*> Pointers(const std::vector<Value>& values) {
  std::vector<OrtValue*> pointers(values.size());
  std::transform(values.begin(), values.end(), pointers.begin(), [](const Value& v) { return v.get(); });
  return pointers;
}

class Run {
 public:
  Run(const Napi::CallbackInfo& info, Caller caller)
      : session_(FromHandle<Session>(info[0])),
        inputs_(FromArray<Value>(info[1], [=](Napi::Value v) { return ReadInput(v, caller); })),
        fetches_(FromArray<size_t>(info[2], Integer)),
        targets_(FromArray<Target>(info[3], [=](Napi::Value v) { return Target(v, caller); })),
        options_(ReadRunOptions(info[4])),
        outputs_(fetches_.size()) {
    targets_.resize(fetches_.size());
  }

  bool has_collectives() const { return session_->has_collectives; }

  void Execute() { session_->on_device.empty() ? ExecuteOnHost() : ExecuteWithBinding(); }

  void Cancel() { Release()(Api().RunOptionsSetTerminate(options_.get())); }

  Napi::Value Results(Napi::Env env) const {
    std::vector<void*> input_data;
    for (const Value& input : inputs_) input_data.push_back(DataOf(input.get()));
    std::vector<Output> outputs(outputs_.size());
    for (size_t i = 0; i < outputs.size(); ++i) {
      targets_[i].Deliver();
      if (!targets_[i].value()) outputs[i] = {outputs_[i], HandoverOf(i, input_data)};
    }
    return WriteTensors(env, outputs);
  }

 private:
  const char* OutputName(size_t i) const { return session_->output_names.at(fetches_[i]).c_str(); }
  bool StaysOnDevice(size_t i) const {
    return !session_->on_device.empty() && session_->on_device[fetches_[i]];
  }

  void ExecuteOnHost() {
    std::vector<const char*> output_names(fetches_.size());
    std::vector<OrtValue*> outputs(fetches_.size());
    for (size_t i = 0; i < fetches_.size(); ++i) {
      output_names[i] = OutputName(i);
      outputs[i] = targets_[i].value();
    }
    Check(Api().Run(session_->ort.get(), options_.get(), CStrings(session_->input_names).data(),
                    Pointers(inputs_).data(), inputs_.size(), output_names.data(), outputs.size(),
                    outputs.data()));
    for (size_t i = 0; i < outputs.size(); ++i) {
      if (!targets_[i].value()) outputs_[i] = Owned<OrtValue>(outputs[i]);
    }
  }

  void ExecuteWithBinding() {
    const auto binding =
        Make<OrtIoBinding>([&](auto out) { return Api().CreateIoBinding(session_->ort.get(), out); });
    for (size_t i = 0; i < inputs_.size(); ++i) {
      Check(Api().BindInput(binding.get(), session_->input_names[i].c_str(), inputs_[i].get()));
    }
    for (size_t i = 0; i < fetches_.size(); ++i) {
      const OrtMemoryInfo* memory =
          StaysOnDevice(i) ? session_->device_memory.get() : TheRuntime().host_memory;
      OrtValue* target = targets_[i].value();
      Check(target ? Api().BindOutput(binding.get(), OutputName(i), target)
                   : Api().BindOutputToDevice(binding.get(), OutputName(i), memory));
    }
    // Binding has begun to copy host inputs to the device.
    Check(Api().SynchronizeBoundInputs(binding.get()));
    Check(Api().RunWithBinding(session_->ort.get(), options_.get(), binding.get()));
    size_t count = 0;
    const auto values = Make<OrtValue*>([&](auto out) {
      return Api().GetBoundOutputValues(binding.get(), TheRuntime().allocator, out, &count);
    });
    for (size_t i = 0; i < count; ++i) outputs_.at(i) = Owned<OrtValue>(values.get()[i]);
  }

  // An output may be an input passed straight through, whose memory belongs to another array.
  Handover HandoverOf(size_t i, const std::vector<void*>& input_data) const {
    if (StaysOnDevice(i)) return Handover::kHandle;
    const bool borrowed = std::count(input_data.begin(), input_data.end(), DataOf(outputs_[i].get()));
    return borrowed ? Handover::kCopy : Handover::kShare;
  }

  const std::shared_ptr<Session> session_;
  const std::vector<Value> inputs_;
  const std::vector<size_t> fetches_;
  std::vector<Target> targets_;
  const Owned<OrtRunOptions> options_;
  std::vector<Value> outputs_;
};

}  // namespace

Napi::Value RunInBackground(const Napi::CallbackInfo& info) {
  const auto run = std::make_shared<Run>(info, Caller::kGoesOn);
  Job job{[run] { run->Execute(); }};
  job.result = [run](Napi::Env env) { return run->Results(env); };
  job.cancel = [run] { run->Cancel(); };
  job.waits_for_ranks = run->has_collectives();
  return WorkersOf(info.Env()).Submit(info, std::move(job));
}

Napi::Value RunNow(const Napi::CallbackInfo& info) {
  Run run(info, Caller::kWaits);
  run.Execute();
  return run.Results(info.Env());
}

}  // namespace dragon::addon
