#include "addon/groups.h"

#include <map>
#include <mutex>

#include "addon/js.h"
#include "addon/runtime.h"
#include "addon/workers.h"
#include "collectives/communicator.h"
#include "collectives/kernel_group.h"
#include "collectives/transports/local_transport.h"
#include "collectives/transports/mpi_transport.h"

namespace dragon::addon {
namespace {

using GroupPointer = std::shared_ptr<Communicator>;

struct OpenGroup {
  GroupPointer group;
  napi_env owner;
};

std::mutex mutex;
std::map<int64_t, OpenGroup> open_groups;
int64_t last_handle = 0;

GroupPointer Find(int64_t handle) {
  const std::lock_guard lock(mutex);
  const auto found = open_groups.find(handle);
  return found == open_groups.end() ? nullptr : found->second.group;
}

GroupPointer GroupOf(const Napi::CallbackInfo& info) {
  if (GroupPointer group = Find(Integer(info[0]))) return group;
  throw std::runtime_error("The process group is closed.");
}

Napi::Value Open(Napi::Env env, const GroupPointer& group) {
  std::unique_lock lock(mutex);
  const int64_t handle = ++last_handle;
  open_groups[handle] = {group, env};
  lock.unlock();
  auto result = Napi::Object::New(env);
  result.Set("handle", static_cast<double>(handle));
  result.Set("rank", group->rank());
  result.Set("size", group->size());
  return result;
}

Napi::Value Collective(const Napi::CallbackInfo& info, Job job) {
  job.waits_for_ranks = true;
  return WorkersOf(info.Env()).Submit(info, std::move(job));
}

Napi::Value OpenInBackground(const Napi::CallbackInfo& info, std::function<GroupPointer()> make) {
  const auto group = std::make_shared<GroupPointer>();
  return Collective(info, {[=] { *group = make(); }, [=](Napi::Env env) { return Open(env, *group); }});
}

// Open MPI's plug-ins look its symbols up globally.
const MpiLibrary* LoadMpi(Napi::Value path) {
  return Library(Text(path), Library::kGlobal).Get<decltype(DragonGetMpiLibrary)>("DragonGetMpiLibrary")();
}

Napi::Value JoinLocal(const Napi::CallbackInfo& info) {
  auto transport =
      JoinLocalGroup(Text(info[0]), Integer(info[1]), Integer(info[2]), Timeout(Integer(info[3])));
  return Open(info.Env(), std::make_shared<Communicator>(std::move(transport)));
}

Napi::Value JoinMpi(const Napi::CallbackInfo& info) {
  return OpenInBackground(info, [mpi = LoadMpi(info[0]), timeout = Timeout(Integer(info[1]))] {
    return std::make_shared<Communicator>(mpi->join(timeout));
  });
}

void ProbeMpi(const Napi::CallbackInfo& info) { LoadMpi(info[0]); }

void ExitMpi(const Napi::CallbackInfo& info) { LoadMpi(info[0])->exit(info[1].ToBoolean()); }

Napi::Value Subgroup(const Napi::CallbackInfo& info) {
  return OpenInBackground(info, [group = GroupOf(info), ranks = FromArray<int>(info[1], Integer)] {
    return group->Subgroup(ranks);
  });
}

Napi::Value Barrier(const Napi::CallbackInfo& info) {
  return Collective(info, {[group = GroupOf(info)] { group->Barrier(); }});
}

Napi::Value Broadcast(const Napi::CallbackInfo& info) {
  return Collective(info, {[group = GroupOf(info), bytes = BytesOf(info[1]), root = Integer(info[2])] {
                      group->Broadcast(bytes.data, bytes.size, root);
                    }});
}

Napi::Value AllGather(const Napi::CallbackInfo& info) {
  const GroupPointer group = GroupOf(info);
  const auto mine = info[1].As<Napi::Float64Array>();
  auto all = info[2].As<Napi::Float64Array>();
  return Collective(info, {[group, in = mine.Data(), count = mine.ElementLength(), out = all.Data()] {
                      group->AllGather("allReduce", in, count, out);
                    }});
}

Napi::Value GroupTraffic(const Napi::CallbackInfo& info) {
  const GroupPointer group = GroupOf(info);
  auto result = Napi::Object::New(info.Env());
  result.Set("collectives", static_cast<double>(group->traffic().collectives));
  result.Set("bytes", static_cast<double>(group->traffic().bytes));
  return result;
}

void AbortGroup(const Napi::CallbackInfo& info) { GroupOf(info)->Abort(Text(info[1])); }

void LeaveGroup(const Napi::CallbackInfo& info) {
  GroupOf(info)->Leave();
  const std::lock_guard lock(mutex);
  open_groups.erase(Integer(info[0]));
}

}  // namespace

std::shared_ptr<Group> FindOpenGroup(int64_t handle) {
  const GroupPointer group = Find(handle);
  return group ? std::make_shared<KernelGroup>(group) : nullptr;
}

void LeaveGroupsOf(napi_env env) {
  const std::lock_guard lock(mutex);
  for (auto entry = open_groups.begin(); entry != open_groups.end();) {
    const bool ours = entry->second.owner == env;
    if (ours) entry->second.group->Leave();
    entry = ours ? open_groups.erase(entry) : std::next(entry);
  }
}

void ExportGroupFunctions(Napi::Env env, Napi::Object exports) {
  exports.Set("joinLocal", Napi::Function::New<JoinLocal>(env));
  exports.Set("probeMpi", Napi::Function::New<ProbeMpi>(env));
  exports.Set("joinMpi", Napi::Function::New<JoinMpi>(env));
  exports.Set("exitMpi", Napi::Function::New<ExitMpi>(env));
  exports.Set("subgroup", Napi::Function::New<Subgroup>(env));
  exports.Set("barrier", Napi::Function::New<Barrier>(env));
  exports.Set("broadcast", Napi::Function::New<Broadcast>(env));
  exports.Set("allGather", Napi::Function::New<AllGather>(env));
  exports.Set("traffic", Napi::Function::New<GroupTraffic>(env));
  exports.Set("abortGroup", Napi::Function::New<AbortGroup>(env));
  exports.Set("leaveGroup", Napi::Function::New<LeaveGroup>(env));
}

}  // namespace dragon::addon
