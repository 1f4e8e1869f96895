// Stands in for CUDA's header, with what cuDNN's own headers take from it.
#pragma once

enum libraryPropertyType { MAJOR_VERSION, MINOR_VERSION, PATCH_LEVEL };
