// Whatever differs between Linux, macOS and Windows. Text is UTF-8 on all of them.
#pragma once

#include <cstddef>
#include <string>

#ifdef _WIN32
#define DRAGON_EXPORT extern "C" __declspec(dllexport)
#define DRAGON_PATH_CHAR wchar_t
#else
#define DRAGON_EXPORT extern "C" __attribute__((visibility("default")))
#define DRAGON_PATH_CHAR char
#endif

namespace dragon::os {

// A path as the system and onnxruntime take it.
using Path = std::basic_string<DRAGON_PATH_CHAR>;
Path ToPath(const std::string& text);

// Empty where it is not set.
std::string Variable(const char* name);
void SetVariableIfUnset(const char* name, const char* value);

// These two throw the loader's message. A library is never closed. A global one lends its symbols to those
// that are opened later.
void* OpenLibrary(const std::string& path, bool global = false);
void* FindSymbol(void* library, const char* name);

// Of the library that this is compiled into.
std::string ThisLibraryPath();

// Null where memory is short.
void* AllocateAligned(size_t bytes, size_t alignment);
void FreeAligned(void* data);
// Loading a model leaves megabytes of freed scraps with malloc, which runs would never use.
void ReturnFreedMemory();

size_t PageSize();
// Addresses that cost nothing until they are used, or null.
char* ReservePages(size_t bytes);
// Must come before their use, and after each DropPages. False where memory is short.
bool CommitPages(char* start, size_t bytes);
void DropPages(char* start, size_t bytes);
void ReleasePages(char* start, size_t bytes);

}  // namespace dragon::os
