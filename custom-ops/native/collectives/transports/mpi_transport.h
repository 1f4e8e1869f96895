// The interface of libdragon_onnx_mpi, which the addon loads on request so that nothing else needs MPI.
#pragma once

#include "collectives/transports/transport.h"
#include "system/system.h"

namespace dragon {

struct MpiLibrary {
  // Waits for every rank of the launch.
  std::unique_ptr<Transport> (*join)(Timeout timeout);
  // As the process exits. After a success it finalises MPI, which waits for the other ranks. Otherwise mpirun
  // stops them, so a rank whose group has failed first leaves them a while to say so.
  void (*exit)(bool succeeded);
};

}  // namespace dragon

DRAGON_EXPORT const dragon::MpiLibrary* DragonGetMpiLibrary();
