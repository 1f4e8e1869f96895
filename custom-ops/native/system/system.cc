#include "system/system.h"

#include <cstdlib>
#include <stdexcept>

#ifdef _WIN32

#include <malloc.h>
#include <windows.h>

namespace dragon::os {
namespace {

std::string ToText(const Path& path) {
  std::string text(3 * path.size(), '\0');
  text.resize(
      WideCharToMultiByte(CP_UTF8, 0, path.data(), path.size(), text.data(), text.size(), nullptr, nullptr));
  return text;
}

[[noreturn]] void ThrowLastError(const std::string& subject) {
  const DWORD code = GetLastError();
  Path message(512, L'\0');
  message.resize(FormatMessageW(FORMAT_MESSAGE_FROM_SYSTEM | FORMAT_MESSAGE_IGNORE_INSERTS, nullptr, code, 0,
                                message.data(), message.size(), nullptr));
  message.erase(message.find_last_not_of(L".\r\n") + 1);
  throw std::runtime_error(subject + ": " + ToText(message) + ", error " + std::to_string(code));
}

}  // namespace

Path ToPath(const std::string& text) {
  Path path(text.size(), L'\0');
  path.resize(MultiByteToWideChar(CP_UTF8, 0, text.data(), text.size(), path.data(), path.size()));
  return path;
}

// getenv reads a copy, which process.env does not reach.
std::string Variable(const char* name) {
  Path value(GetEnvironmentVariableW(ToPath(name).c_str(), nullptr, 0), L'\0');
  value.resize(GetEnvironmentVariableW(ToPath(name).c_str(), value.data(), value.size()));
  return ToText(value);
}

void SetVariableIfUnset(const char* name, const char* value) {
  if (Variable(name).empty()) SetEnvironmentVariableA(name, value);
}

void* OpenLibrary(const std::string& path, bool) {
  // The flag lets it find the libraries that lie beside it.
  if (HMODULE library = LoadLibraryExW(ToPath(path).c_str(), nullptr, LOAD_WITH_ALTERED_SEARCH_PATH))
    return library;
  ThrowLastError(path);
}

void* FindSymbol(void* library, const char* name) {
  if (FARPROC symbol = GetProcAddress(static_cast<HMODULE>(library), name))
    return reinterpret_cast<void*>(symbol);
  ThrowLastError(name);
}

std::string ThisLibraryPath() {
  HMODULE self = nullptr;
  GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT,
                     reinterpret_cast<const wchar_t*>(&ThisLibraryPath), &self);
  Path path(UNICODE_STRING_MAX_CHARS, L'\0');
  path.resize(GetModuleFileNameW(self, path.data(), path.size()));
  return ToText(path);
}

void* AllocateAligned(size_t bytes, size_t alignment) { return _aligned_malloc(bytes, alignment); }
void FreeAligned(void* data) { _aligned_free(data); }
void ReturnFreedMemory() {}

size_t PageSize() { return 4096; }
char* ReservePages(size_t bytes) {
  return static_cast<char*>(VirtualAlloc(nullptr, bytes, MEM_RESERVE, PAGE_READWRITE));
}
bool CommitPages(char* start, size_t bytes) { return VirtualAlloc(start, bytes, MEM_COMMIT, PAGE_READWRITE); }
void DropPages(char* start, size_t bytes) { VirtualFree(start, bytes, MEM_DECOMMIT); }
void ReleasePages(char* start, size_t) { VirtualFree(start, 0, MEM_RELEASE); }

}  // namespace dragon::os

#ifdef DRAGON_NODE_API_LIST
// An import library would tie the addon to a program named node.exe. These jump to whichever has loaded it.
#define NODE_API(name)                                                    \
  extern "C" FARPROC host_##name;                                         \
  FARPROC host_##name = GetProcAddress(GetModuleHandleW(nullptr), #name); \
  asm(".text\n.globl " #name "\n" #name ": jmp *host_" #name "(%rip)");
#include DRAGON_NODE_API_LIST
#endif

#else

#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace dragon::os {

Path ToPath(const std::string& text) { return text; }

std::string Variable(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

void SetVariableIfUnset(const char* name, const char* value) { setenv(name, value, /*overwrite=*/0); }

void* OpenLibrary(const std::string& path, bool global) {
  if (void* library = dlopen(path.c_str(), RTLD_NOW | (global ? RTLD_GLOBAL : RTLD_LOCAL))) return library;
  throw std::runtime_error(dlerror());
}

void* FindSymbol(void* library, const char* name) {
  if (void* symbol = dlsym(library, name)) return symbol;
  throw std::runtime_error(dlerror());
}

std::string ThisLibraryPath() {
  Dl_info self{};
  dladdr(reinterpret_cast<void*>(&ThisLibraryPath), &self);
  return self.dli_fname ? self.dli_fname : "";
}

void* AllocateAligned(size_t bytes, size_t alignment) {
  void* data = nullptr;
  return posix_memalign(&data, alignment, bytes) == 0 ? data : nullptr;
}

void FreeAligned(void* data) { std::free(data); }

void ReturnFreedMemory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

size_t PageSize() { return sysconf(_SC_PAGESIZE); }

char* ReservePages(size_t bytes) {
  void* mapped = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
#ifdef MADV_HUGEPAGE
  madvise(mapped, bytes, MADV_HUGEPAGE);
#endif
  return static_cast<char*>(mapped);
}

bool CommitPages(char*, size_t) { return true; }

void DropPages(char* start, size_t bytes) {
#ifdef __APPLE__
  // Its MADV_DONTNEED keeps the contents, and so the memory.
  madvise(start, bytes, MADV_FREE);
#else
  madvise(start, bytes, MADV_DONTNEED);
#endif
}

void ReleasePages(char* start, size_t bytes) { munmap(start, bytes); }

}  // namespace dragon::os

#endif
