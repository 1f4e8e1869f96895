// The interface of libdragon_onnx_mpi, which the addon loads on request so that nothing else needs MPI.
#pragma once

#include "collectives/transport.h"

namespace dragon {

struct MpiLibrary {
  // Waits for every rank of the launch.
  std::unique_ptr<Transport> (*join)(Timeout timeout);
  // For a clean exit only: it waits for the other ranks to exit too. Without it, mpirun stops them.
  void (*finalize)();
};

}  // namespace dragon

extern "C" [[gnu::visibility("default")]] const dragon::MpiLibrary* DragonGetMpiLibrary();
