// Entries that kernels on a GPU need.
