// The Particles of particles.h for one filter that is spread over the lanes of a vector, and over threads.
//
// Particle n is number n of an array of Scalars, which is padded to whole vectors with particles of weight 0. What
// belongs to the whole filter is the same in every lane. The particles are cut into blocks by their number alone, and
// each block has its own random streams, so the threads that share the blocks do not change the results.
#pragma once

#include "across.h"
#include "resampling.h"
#include "weights.h"

namespace smc {

class Particles {
  // cpu.py sizes the scratch and the threads by the same numbers.
  static constexpr int kBlockParticles = 512, kMostBlocks = 256, kBlockBytes = 1024;

 public:
  const int count, size;
  Random random;

  SMC_FN Particles(Tile& tile, Count count)
      : count(int(count)),
        size(int(vectors_for(count))),
        random(tile.random(0)),
        helpers(*tile.helpers),
        blocks(count < Count(kBlockParticles) * kMostBlocks ? int(count - 1) / kBlockParticles + 1 : kMostBlocks),
        all(reinterpret_cast<Block*>(tile.claim(blocks * kBlockBytes / sizeof(Real)))) {
    for (int b = 0; b < blocks; ++b) {
      all[b].random = tile.random(1 + b);
      all[b].begin = int(Count(b) * size / blocks), all[b].end = int(Count(b + 1) * size / blocks);
    }
  }

  template <class Pass> SMC_FN void each(const Pass& pass) {
    each_block([&](Block& block) SMC_PASS { pass(block.begin, block.end, block.random); });
  }

  template <class Pass> SMC_FN Real largest(const Pass& pass) {
    each_block([&](Block& block) SMC_PASS { block.result.first = pass(block.begin, block.end, block.random); });
    Real top = all[0].result.first;
    for (int b = 1; b < blocks; ++b) top = max(top, all[b].result.first);
    return last_lane(running_largest(top));
  }

  template <class Pass> SMC_FN Sums sum(const Pass& pass) {
    each_block([&](Block& block) SMC_PASS { block.result = pass(block.begin, block.end, block.random); });
    return total_of(&Block::result);
  }

  SMC_FN Mask exists(int i) const { return slots(i) < count; }
  SMC_FN void set_first(Real* array, Real value) const { array[0] = select(lane_numbers() == 0, value, array[0]); }

  SMC_FN Totals exponentiate(const Real* log_weights, Real* weights, Real top) {
    each_block([=](Block& block) SMC_PASS {
      Totals own = smc::exponentiate(Team(0), log_weights + block.begin, weights + block.begin, block.size(), top);
      block.weight = {own.sum, own.squares};
    });
    Sums totals = total_of(&Block::weight);
    return {select(top > -kInfinity, top, Real{}), totals.first, totals.second};
  }

  // Picks a block, then a lane of it, and then one of that lane's particles.
  SMC_FN Int pick(const Real* weights, Real) {
    const Block& block = all[choose(blocks, [&](int b) { return all[b].mass(); })];
    int lane = choose(kWidth, [&](int lane) { return get(block.weight.first, lane); });
    const Scalar* own = scalars(weights + block.begin) + lane;
    int i = choose(block.size(), [&](int i) { return own[Count(i) * kWidth]; });
    return splat_index((block.begin + i) * kWidth + lane);
  }

  template <int kState> SMC_FN void resample(const Resampling& task, Real) {
    if (!any(task.due)) return;
    if (task.multinomial) multinomial<kState>(task);
    else systematic<kState>(task);
  }

 private:
  struct alignas(64) Block {
    Random random;
    Sums result, weight;  // of the last pass; and each lane's sums of the weights and of their squares
    int begin, end;
    int first_child, stop_child;
    double point;  // the systematic points that come before this block's weight, with the fraction of the next

    SMC_FN int size() const { return end - begin; }
    SMC_FN Scalar mass() const { return get(running_sum(weight.first), kWidth - 1); }
  };
  static_assert(sizeof(Block) <= kBlockBytes, "the blocks must fit their scratch");

  Helpers helpers;
  int blocks;
  Block* all;

  static SMC_FN Int slots(int i) { return lane_numbers() + Index(i) * kWidth; }
  static SMC_FN const Scalar* scalars(const Real* array) { return reinterpret_cast<const Scalar*>(array); }

  template <class Body> SMC_FN void each_block(const Body& body) const {
    helpers.share(blocks, [&body, all = all](int b) SMC_PASS { body(all[b]); });
  }

  SMC_FN Sums total_of(Sums Block::*member) const {
    Sums total = all[0].*member;
    for (int b = 1; b < blocks; ++b) total.first += (all[b].*member).first, total.second += (all[b].*member).second;
    return {last_lane(running_sum(total.first)), last_lane(running_sum(total.second))};
  }

  // Draws one of n indices by weight, and none of weight 0 unless all are.
  template <class Weight> SMC_FN int choose(int n, Weight weight) {
    double target = 0;
    for (int i = 0; i < n; ++i) target += weight(i);
    target *= get(random.uniform(), 0);
    int chosen = 0;
    for (int i = 0; i < n && target > 0; target -= weight(i++)) chosen = weight(i) > 0 ? i : chosen;
    return chosen;
  }

  // The scheme of Resampler::systematic. The children of a block fill a run of slots, so each block works alone.
  template <int kState> SMC_FN void systematic(const Resampling& task) {
    double total = 0, before = 0, uniform = get(random.uniform(), 0);
    for (int b = 0; b < blocks; ++b) total += all[b].mass();
    const double scale = count / total;
    const double start = task.conditional ? 1 - uniform * scalars(task.weights)[0] * scale : uniform;
    int filled = task.conditional;
    for (Block* block = all; block < all + blocks; ++block) {
      block->point = start + before * scale, block->first_child = filled;
      before += block->mass();
      double reached = before == total && !task.conditional ? count : start + before * scale;
      if (block->mass() > 0 && reached > filled) filled = reached < count ? int(reached) : count;
      block->stop_child = filled;
    }
    each_block([&task, scale, size = size](Block& block) SMC_PASS {
      if (block.first_child == block.stop_child) return;
      mark_first_children(task, block, Scalar(scale));
      adopt<kState>(task, size, block.first_child, block.stop_child);
    });
    // Particle 0 has the reference's slot, those at which the points wrap round, and the padding.
    if (task.conditional) adopt_one<kState>(task, size, 0, 0);
    for (int slot = filled; slot < size * kWidth; ++slot) adopt_one<kState>(task, size, slot, 0);
  }

  // Writes each parent in the slot of its first child, and 0 in the block's other slots.
  static SMC_FN void mark_first_children(const Resampling& task, const Block& block, Scalar scale) {
    Int* firsts = reinterpret_cast<Int*>(task.weights);
    const Int stop = splat_index(block.stop_child);
    Int filled = splat_index(block.first_child), last = {};
    double point = block.point;
    for (int i = block.begin, n = block.end; i < n; ++i) {
      Real weight = task.weights[i], through = running_sum(weight * scale);
      Index whole = Index(point);
      // The running maximum undoes any rounding that would give a child to a weight of 0, or a slot to two parents.
      Int end = select(weight > 0, whole + to_int(Scalar(point - whole) + through), filled);
      end = min(max(running_largest(end), filled), stop);
      Int begin = firsts[i] = shifted<1>(end, filled);
      last = select((weight > 0) & (begin < stop), slots(i), last);
      point += get(through, kWidth - 1), filled = last_lane(end);
    }
    Index* marks = reinterpret_cast<Index*>(task.parents);
    __builtin_memset(marks + block.first_child, 0, (block.stop_child - block.first_child) * sizeof(Index));
    // A childless particle's mark is overwritten by the next one's.
    const Index* first = reinterpret_cast<const Index*>(firsts);
    SMC_UNROLL
    for (Count n = block.begin * kWidth, stop = get(running_largest(last), kWidth - 1); n <= stop; ++n)
      marks[first[n]] = Index(n);
  }

  // Gives each slot the last parent that is marked at or before it, and that parent's state.
  template <int kState> static SMC_FN void adopt(const Resampling& task, Count size, int slot, int stop) {
    const Real* from = task.from;
    Scalar* to = reinterpret_cast<Scalar*>(task.to);
    Index* parents = reinterpret_cast<Index*>(task.parents);
    Int reached = {};
    for (; slot + kWidth <= stop; slot += kWidth) {
      Int parent;
      __builtin_memcpy(&parent, parents + slot, sizeof parent);
      parent = max(running_largest(parent), reached), reached = last_lane(parent);
      __builtin_memcpy(parents + slot, &parent, sizeof parent);
      for (Count c = 0; c < kState; ++c) {
        Real x = particle(from + c * size, parent);
        __builtin_memcpy(to + c * size * kWidth + slot, &x, sizeof x);
      }
    }
    for (Index parent = get(reached, 0); slot < stop; ++slot)
      adopt_one<kState>(task, size, slot, parent = parents[slot] > parent ? parents[slot] : parent);
  }

  template <int kState> static SMC_FN void adopt_one(const Resampling& task, Count size, int slot, Index parent) {
    reinterpret_cast<Index*>(task.parents)[slot] = parent;
    for (Count c = 0; c < kState; ++c)
      reinterpret_cast<Scalar*>(task.to + c * size)[slot] = scalars(task.from + c * size)[parent];
  }

  template <int kState> SMC_FN void multinomial(const Resampling& task) {
    Scalar* cumulative = reinterpret_cast<Scalar*>(task.weights);
    double reached = 0;
    for (int n = 0; n < count; ++n) cumulative[n] = Scalar(reached += cumulative[n]);
    each([=, &task, count = count, size = Count(size)](int begin, int end, Random& random) SMC_PASS {
      for (int i = begin; i < end; ++i) {
        Real target = random.uniform() * cumulative[count - 1];
        Int parent = {};
        for (int width = count; width > 1; width -= width / 2)
          parent = select(lookup(cumulative, parent + (width / 2 - 1)) < target, parent + width / 2, parent);
        task.parents[i] = parent;
        for (Count c = 0; c < kState; ++c) task.to[c * size + i] = particle(task.from + c * size, parent);
      }
    });
    if (task.conditional) adopt_one<kState>(task, size, 0, 0);
  }
};

}  // namespace smc
