// MPI must be finalised by the thread that initialised it. None of Node's will do: initialising blocks, and
// the workers are gone by the time that the process exits. So MPI has a main thread of its own.
#pragma once

namespace dragon {

// Blocks until MPI runs, and gives its level of thread support. Only the first call starts it.
int InitializeMpi();

// Blocks until MPI has ended. One that other code in the process has started is left to that code.
void FinalizeMpi();

}  // namespace dragon
