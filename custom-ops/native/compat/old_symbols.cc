// Stand-ins for the symbols that glibc 2.28 and the libstdc++ of GCC 7 lack. test/package names any that is
// missing.
#include <pthread.h>
#include <time.h>

#include <chrono>
#include <new>

// The linker takes a function's newest version. This jumps to an older one, which the library still has.
#define OLD_VERSION(name, version)                \
  asm(".symver old_" #name ", " #name "@" version \
      "\n"                                        \
      ".pushsection .text\n"                      \
      ".globl __wrap_" #name                      \
      "\n"                                        \
      ".hidden __wrap_" #name                     \
      "\n"                                        \
      ".type __wrap_" #name                       \
      ", @function\n"                             \
      "__wrap_" #name ": jmp old_" #name          \
      "@PLT\n"                                    \
      ".popsection")

OLD_VERSION(dladdr, "GLIBC_2.2.5");
OLD_VERSION(dlerror, "GLIBC_2.2.5");
OLD_VERSION(dlopen, "GLIBC_2.2.5");
OLD_VERSION(dlsym, "GLIBC_2.2.5");
OLD_VERSION(exp, "GLIBC_2.2.5");
OLD_VERSION(log, "GLIBC_2.2.5");
OLD_VERSION(pow, "GLIBC_2.2.5");
OLD_VERSION(pthread_once, "GLIBC_2.2.5");
// std::condition_variable::wait
OLD_VERSION(_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE, "GLIBCXX_3.4.11");

// For the static CUDA runtime.
OLD_VERSION(dlmopen, "GLIBC_2.3.4");
OLD_VERSION(dlclose, "GLIBC_2.2.5");
OLD_VERSION(dlvsym, "GLIBC_2.2.5");
OLD_VERSION(pthread_condattr_setpshared, "GLIBC_2.2.5");
OLD_VERSION(pthread_create, "GLIBC_2.2.5");
OLD_VERSION(pthread_detach, "GLIBC_2.2.5");
OLD_VERSION(pthread_getspecific, "GLIBC_2.2.5");
OLD_VERSION(pthread_join, "GLIBC_2.2.5");
OLD_VERSION(pthread_key_create, "GLIBC_2.2.5");
OLD_VERSION(pthread_key_delete, "GLIBC_2.2.5");
OLD_VERSION(pthread_kill, "GLIBC_2.2.5");
OLD_VERSION(pthread_mutex_trylock, "GLIBC_2.2.5");
OLD_VERSION(pthread_mutexattr_destroy, "GLIBC_2.2.5");
OLD_VERSION(pthread_mutexattr_init, "GLIBC_2.2.5");
OLD_VERSION(pthread_mutexattr_setpshared, "GLIBC_2.2.5");
OLD_VERSION(pthread_mutexattr_settype, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_destroy, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_init, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_rdlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_timedrdlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_timedwrlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_tryrdlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_trywrlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_unlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlock_wrlock, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlockattr_destroy, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlockattr_init, "GLIBC_2.2.5");
OLD_VERSION(pthread_rwlockattr_setpshared, "GLIBC_2.2.5");
OLD_VERSION(pthread_setspecific, "GLIBC_2.2.5");
OLD_VERSION(pthread_spin_destroy, "GLIBC_2.2.5");
OLD_VERSION(pthread_spin_init, "GLIBC_2.2.5");
OLD_VERSION(pthread_spin_lock, "GLIBC_2.2.5");
OLD_VERSION(pthread_spin_trylock, "GLIBC_2.2.5");
OLD_VERSION(pthread_spin_unlock, "GLIBC_2.2.5");
OLD_VERSION(sem_destroy, "GLIBC_2.2.5");
OLD_VERSION(sem_init, "GLIBC_2.2.5");
OLD_VERSION(sem_post, "GLIBC_2.2.5");
OLD_VERSION(sem_timedwait, "GLIBC_2.2.5");
OLD_VERSION(sem_trywait, "GLIBC_2.2.5");
OLD_VERSION(sem_wait, "GLIBC_2.2.5");
OLD_VERSION(shm_open, "GLIBC_2.2.5");
OLD_VERSION(shm_unlink, "GLIBC_2.2.5");

namespace {

std::chrono::nanoseconds Duration(const timespec& time) {
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

std::chrono::nanoseconds Now(clockid_t clock) {
  timespec now;
  clock_gettime(clock, &now);
  return Duration(now);
}

}  // namespace

extern "C" {

// Zero is always right: reference counts are then atomic.
char __wrap___libc_single_threaded = 0;

// std::__throw_bad_array_new_length
[[noreturn]] void __wrap__ZSt28__throw_bad_array_new_lengthv() { throw std::bad_array_new_length(); }

// The older call takes its deadline by the wall clock.
int __wrap_pthread_cond_clockwait(pthread_cond_t* condition, pthread_mutex_t* mutex, clockid_t clock,
                                  const timespec* deadline) {
  const auto end = Now(CLOCK_REALTIME) + (Duration(*deadline) - Now(clock));
  const auto seconds = std::chrono::floor<std::chrono::seconds>(end);
  const timespec by_wall_clock{seconds.count(), (end - seconds).count()};
  return pthread_cond_timedwait(condition, mutex, &by_wall_clock);
}
}
