// Stands in for CUDA's header, with what cuDNN's own headers take from it.
#pragma once

// cudnn.h includes this with C linkage.
extern "C++" {
#include "cuda_runtime.h"
}

using cudaGraph_t = struct CUgraph_st*;
