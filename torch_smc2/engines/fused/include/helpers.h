// The CPU threads that help another with one large filter.
//
// The leading thread runs the filter, and posts a share of each pass over the particles to each helper. It takes back
// any share that has not been started, so a helper that comes late, or never, holds nothing up.
#pragma once

#include "arguments.h"

namespace smc {

class Helpers {
 public:
  // Threads are numbered as they arrive. Of each `threads_per_filter`, the first leads.
  SMC_FN Helpers(Control* control, int thread)
      : control(control),
        threads(control->threads_per_filter),
        rank(thread % threads),
        mailboxes(reinterpret_cast<Mailbox*>(control + 1) + (thread - rank)) {}

  SMC_FN bool leads() const { return rank == 0; }

  // Calls body(block) once for each block, and returns when all are done. A thread gets the same blocks each time.
  template <class Body> SMC_FN void share(int blocks, const Body& body) const {
    auto run = [](const void* body, int begin, int end) __attribute__((noinline)) {
      for (int block = begin; block < end; ++block) (*static_cast<const Body*>(body))(block);
    };
    for (int helper = 1; helper < threads; ++helper) {
      Mailbox& box = mailboxes[helper];
      box.run = run, box.body = &body, box.begin = helper * blocks / threads, box.end = (helper + 1) * blocks / threads;
      __atomic_store_n(&box.state, kPosted, __ATOMIC_RELEASE);
    }
    run(&body, 0, blocks / threads);
    for (int helper = 1; helper < threads; ++helper) work_until(mailboxes[helper], kIdle);
  }

  SMC_FN void help() const { work_until(mailboxes[rank], kDismissed); }

  SMC_FN void dismiss() const {
    for (int helper = 1; helper < threads; ++helper)
      __atomic_store_n(&mailboxes[helper].state, kDismissed, __ATOMIC_RELEASE);
  }

 private:
  enum State { kIdle, kPosted, kStarted, kDismissed };
  // After this many looks the awaited thread is probably not running, and may need this core.
  static constexpr int kSpins = 200;

  struct Mailbox {
    void (*run)(const void*, int, int);
    const void* body;
    int begin, end, state;
    char padding[100];  // so that no two share a cache line
  };
  static_assert(sizeof(Mailbox) == sizeof(Control), "the host allocates one Control for each");

  Control* control;
  int threads, rank;
  Mailbox* mailboxes;

  SMC_FN void work_until(Mailbox& box, State awaited) const {
    for (int spins = 0, state; (state = __atomic_load_n(&box.state, __ATOMIC_ACQUIRE)) != awaited;) {
      if (state == kPosted &&
          __atomic_compare_exchange_n(&box.state, &state, kStarted, false, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED)) {
        box.run(box.body, box.begin, box.end);
        __atomic_store_n(&box.state, kIdle, __ATOMIC_RELEASE);
        spins = 0;
      } else if (spins < kSpins) {
        ++spins, pause();
      } else {
        control->yield();
      }
    }
  }

  static SMC_FN void pause() {
#if defined(__x86_64__)
    asm volatile("pause");
#elif defined(__aarch64__)
    asm volatile("isb");
#endif
  }
};

}  // namespace smc
