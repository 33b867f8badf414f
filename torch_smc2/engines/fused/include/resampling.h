// Resampling, and picking one particle by weight. It knows no model.
//
// A cloud is kState arrays of `size` Reals. Weights need not be normalised, and none of weight 0 is ever chosen.
#pragma once

#include "tile.h"

namespace smc {

SMC_FN Int pick(const Team& team, const Real* weights, int size, Real total, Real uniform) {
  Real target = uniform * total, reached = {};
  Int chosen = {};
  for (int base = 0; base < size; base += kTeam) {
    int i = base + team.rank;
    Real weight = i < size ? weights[i] : Real{};
    Real through = reached + team.running_sum(weight);
    chosen = select((team.preceding(through, reached) < target) & (weight > 0), splat_index(i), chosen);
    reached = team.last(through);
  }
  return team.largest(chosen);
}

// What Particles::resample is to do. The members are those of Resampler.
struct Resampling {
  Real* weights;
  const Real* from;
  Real* to;
  Int* parents;
  Mask due;
  bool conditional, multinomial;
};

// Fills `parents` and `to` for all lanes. Where a lane is not `due`, each particle is its own parent.
template <int kState> struct Resampler {
  Team team;
  int size;
  Real* weights;  // used up
  const Real* from;
  Real* to;
  Int* parents;  // with room for one more
  Mask due;
  bool conditional;

  // Slot n takes the parent at (V + n / size) mod 1. Conditionally, V is uniform over slot 0's own weight.
  SMC_FN void systematic(Real total, Real uniform) const {
    Int wrap = find_first_children(total, uniform);
    if (kWidth > 1 && size <= kFewParticles) return adopt_by_comparison(wrap);
    mark_first_children();
    spread_marks(wrap);
    adopt();
  }

  SMC_FN void multinomial(Random& random) const {
    Wide reached = {};
    for (int base = 0; base < size; base += kTeam) {
      int i = base + team.rank;
      Wide through = reached + team.running_sum(widen(i < size ? weights[i] : Real{}));
      if (i < size) weights[i] = narrow(through);
      reached = team.last(through);
    }
    team.sync();
    for (int i = team.rank; i < size; i += kTeam)
      parents[i] = select(due, search(random.uniform(due) * narrow(reached)), splat_index(i));
    if (conditional && team.rank == 0) parents[0] = Int{};
    adopt();
  }

 private:
  // Up to here, comparing every slot with every particle in all lanes at once beats going lane by lane.
  static constexpr int kFewParticles = kWidth + 4;
  // Lanes take turns over blocks of this many particles, which stay in the nearest cache meanwhile.
  static constexpr int kBlock = 32 * kTeam;
  // A search first counts among this many evenly spaced particles, since that needs no gather.
  static constexpr int kPivots = kWidth > 1 ? 2 * kWidth : 1;

  SMC_FN Int* first_children() const { return reinterpret_cast<Int*>(weights); }

  // Notes each particle's first slot, or `size` if it has none. Returns the slot from which the points wrap round.
  SMC_FN Int find_first_children(Real total, Real uniform) const {
    Real scale = select(due, Scalar(size) / total, Real{});
    Real own = team.first(team.rank == 0 ? weights[0] : Real{});
    Wide reached = widen(conditional ? 1 - uniform * own * scale : uniform);
    Int filled = {}, none = splat_index(size), least = splat_index(conditional);
    for (int base = 0; base < size; base += kTeam) {
      int i = base + team.rank;
      Real weight = i < size ? weights[i] : Real{};
      Wide through = reached + team.running_sum(widen(weight * scale));
      Int end = min(max(truncate(through), least), none), begin = team.preceding(end, filled);
      if (i < size) first_children()[i] = select((begin < end) & (weight > 0), begin, none);
      reached = team.last(through), filled = team.last(end);
    }
    return conditional ? filled : none;
  }

  // No slot is marked twice. A lone thread lets the childless mark the spare slot, which saves a branch.
  SMC_FN void mark_first_children() const {
    for (int i = team.rank; i < size; i += kTeam) parents[i] = Int{};
    team.sync();
    const Index* slots = reinterpret_cast<const Index*>(first_children());
    Index* marks = reinterpret_cast<Index*>(parents);
    for_each_due([=, none = size](Count i, int lane) {
      Count slot = slots[i * kWidth + lane];
      if (kTeam == 1 || slot < none) marks[slot * kWidth + lane] = Index(i);
    });
    team.sync();
  }

  // A running maximum gives each slot the last parent that began at or before it.
  SMC_FN void spread_marks(Int wrap) const {
    Int reached = {};
    for (int base = 0; base < size; base += kTeam) {
      int i = base + team.rank;
      Int parent = max(reached, team.running_largest(i < size ? parents[i] : Int{})), slot = splat_index(i);
      if (i < size) parents[i] = select(due, select(slot < wrap, parent, Int{}), slot);
      reached = team.last(parent);
    }
  }

  SMC_FN void adopt() const {
    const Index* chosen = reinterpret_cast<const Index*>(parents);
    for (Count c = 0; c < kState; ++c) {
      if (kWidth > 1) for (int i = 0; i < size; ++i) to[c * size + i] = from[c * size + i];
      const Scalar* source = reinterpret_cast<const Scalar*>(from + c * size);
      Scalar* target = reinterpret_cast<Scalar*>(to + c * size);
      for_each_due([=](Count i, int lane) {
        target[i * kWidth + lane] = source[Count(chosen[i * kWidth + lane]) * kWidth + lane];
      });
    }
    team.sync();
  }

  SMC_FN void adopt_by_comparison(Int wrap) const {
    for (int slot = 0; slot < size; ++slot) {
      Int parent = {}, here = splat_index(slot), limit = select(here < wrap, here, splat_index(-1));
      Reals<kState> x;
      for (int c = 0; c < kState; ++c) x[c] = from[c * size];
      for (int i = 1; i < size; ++i) {
        Mask begun = first_children()[i] <= limit;
        parent = select(begun, splat_index(i), parent);
        for (int c = 0; c < kState; ++c) x[c] = select(begun, from[c * size + i], x[c]);
      }
      parents[slot] = select(due, parent, here);
      for (int c = 0; c < kState; ++c) to[c * size + slot] = select(due, x[c], from[c * size + slot]);
    }
  }

  // The first particle whose cumulative weight reaches the target.
  SMC_FN Int search(Real target) const {
    int stride = (size + kPivots - 1) / kPivots;
    Int found = {}, last = splat_index(size - 1);
    for (int i = stride; i < size; i += stride) found = select(weights[i - 1] < target, splat_index(i), found);
    for (int width = stride; width > 1; width -= width / 2) {
      Int probe = min(found + (width / 2 - 1), last);
      found = select(gather(weights, probe) < target, probe + 1, found);
    }
    return min(found, last);
  }

  template <class Visit> SMC_FN void for_each_due(Visit visit) const {
    const unsigned all = lane_bits(due);
    for (Count start = 0, count = size; start < count; start += kBlock) {
      const Count stop = count - start < kBlock ? count : start + kBlock;
      for (unsigned lanes = all; lanes; lanes &= lanes - 1) {
        const int lane = lowest_lane(lanes);
        SMC_UNROLL
        for (Count i = start + team.rank; i < stop; i += kTeam) visit(i, lane);
      }
    }
  }
};

}  // namespace smc
