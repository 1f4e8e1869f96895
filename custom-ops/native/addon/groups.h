// The process's open groups, by the handle that JavaScript and the nodes of a model know them by.
#pragma once

#include <napi.h>

#include "collectives/group.h"

namespace dragon::addon {

std::shared_ptr<Group> FindOpenGroup(int64_t handle);

// Wakes the ranks that wait for those of a JavaScript thread that is ending.
void LeaveGroupsOf(napi_env env);

void ExportGroupFunctions(Napi::Env env, Napi::Object exports);

}  // namespace dragon::addon
