// Preloaded into a rank, it says which thread finalises MPI.
#include <mpi.h>

#include <cstdio>

int MPI_Finalize() {
  int is_main = 0;
  PMPI_Is_thread_main(&is_main);
  std::printf("0: finalised on %s thread\n", is_main ? "the main" : "another");
  std::fflush(stdout);
  return PMPI_Finalize();
}
