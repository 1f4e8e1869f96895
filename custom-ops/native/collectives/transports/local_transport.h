#pragma once

#include <memory>
#include <string>

#include "collectives/transports/transport.h"

namespace dragon {

// Joins the threads of this process that give the same `name`, without waiting for them.
std::unique_ptr<Transport> JoinLocalGroup(const std::string& name, int rank, int size, Timeout timeout);

}  // namespace dragon
