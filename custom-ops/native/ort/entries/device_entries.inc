// Entries that kernels on a GPU need.
ORT_ENTRY(132, void, ReleaseAllocator, (OrtAllocator*))
ORT_ENTRY(193, OrtStatus*, KernelContext_GetGPUComputeStream, (const OrtKernelContext*, void**))
ORT_ENTRY(194, OrtStatus*, GetTensorMemoryInfo, (const OrtValue*, const OrtMemoryInfo**))
ORT_ENTRY(253, OrtStatus*, KernelContext_GetAllocator, (const OrtKernelContext*, const OrtMemoryInfo*, OrtAllocator**))
ORT_ENTRY(265, OrtStatus*, KernelContext_GetResource, (const OrtKernelContext*, int, int, void**))
ORT_ENTRY(277, OrtStatus*, KernelContext_GetScratchBuffer, (const OrtKernelContext*, const OrtMemoryInfo*, size_t, void**))
