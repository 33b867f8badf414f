// The threads that share one filter. On a CPU a team is one thread, and all that follows is the identity.
// On a GPU it is an aligned part of a warp, or a whole block of warps.
//
// Member r owns the particles r, r + kTeam, ... It may read what another member wrote only after a sync().
#pragma once

#include "lanes.h"

#ifndef SMC_TEAM
#define SMC_TEAM 1
#endif

namespace smc {

constexpr int kTeam = SMC_TEAM;
constexpr int kWarp = kTeam < 32 ? kTeam : 32;  // the members in one warp
static_assert(kTeam == 1 || kWidth == 1, "a filter takes either a lane or a team");

struct Team {
#if SMC_TEAM == 1
  static constexpr int rank = 0;

  SMC_FN explicit Team(int) {}
  SMC_FN void sync() const {}
#else
  int rank;
  unsigned members;  // of this warp

  SMC_FN explicit Team(int thread)
      : rank(thread % kTeam), members((0xffffffffu >> (32 - kWarp)) << (thread % 32 - thread % kWarp)) {}
#if SMC_TEAM <= 32
  SMC_FN void sync() const { __syncwarp(members); }
#else
  SMC_FN void sync() const { __syncthreads(); }
#endif
#endif

  template <class T> SMC_FN T shuffle(T value, int source) const {
    if constexpr (kTeam == kWarp) return from_warp(value, source);
    else return post(value)[source];
  }

  template <class T> SMC_FN T first(T value) const { return shuffle(value, 0); }
  template <class T> SMC_FN T last(T value) const { return shuffle(value, kTeam - 1); }

  // The value of the member before this one; `otherwise` for the first.
  template <class T> SMC_FN T preceding(T value, T otherwise) const {
    T found = shuffle(value, (rank + kTeam - 1) % kTeam);
    return rank ? found : otherwise;
  }

  // Every member gets the same bits, so they all take the same branches.
  template <class T> SMC_FN T sum(T value) const { return reduce(value, Add()); }
  template <class T> SMC_FN T largest(T value) const { return reduce(value, Larger()); }

  // Over this member and those before it.
  template <class T> SMC_FN T running_sum(T value) const { return scan(value, Add()); }
  SMC_FN Int running_largest(Int value) const { return scan(value, Larger()); }

 private:
  struct Add {
    template <class T> SMC_FN T operator()(T a, T b) const { return a + b; }
  };
  struct Larger {
    template <class T> SMC_FN T operator()(T a, T b) const { return b > a ? b : a; }
  };

#if SMC_TEAM == 1
  template <class T> SMC_FN T from_warp(T value, int) const { return value; }
#else
  template <class T> SMC_FN T from_warp(T value, int source) const { return __shfl_sync(members, value, source, kWarp); }
#endif

  // Gives every member's value, which can be read until the next post.
  template <class T> SMC_FN const T* post(T value) const {
#if SMC_TEAM > 32
    __shared__ T board[kTeam];
    sync();
    board[rank] = value;
    sync();
    return board;
#else
    return nullptr;
#endif
  }

  template <class T, class Combine> SMC_FN T reduce(T value, Combine combine) const {
    for (int distance = 1; distance < kWarp; distance *= 2) value = combine(value, from_warp(value, rank ^ distance));
    if constexpr (kTeam > kWarp) {
      const T* board = post(value);
      value = board[0];
      for (int member = kWarp; member < kTeam; member += kWarp) value = combine(value, board[member]);
    }
    return value;
  }

  template <class T, class Combine> SMC_FN T scan(T value, Combine combine) const {
    for (int distance = 1; distance < kWarp; distance *= 2) {
      T earlier = from_warp(value, (rank + kWarp - distance) % kWarp);
      if (rank % kWarp >= distance) value = combine(value, earlier);
    }
    if constexpr (kTeam > kWarp) {
      const T* board = post(value);
      for (int member = kWarp - 1; member < rank - rank % kWarp; member += kWarp) value = combine(value, board[member]);
    }
    return value;
  }
};

}  // namespace smc
