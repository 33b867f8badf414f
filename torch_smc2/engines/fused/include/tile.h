// A tile is the filters that are worked on together: one in each lane, by one team.
//
// With SMC_SPREAD it is a single filter, whose particles fill the lanes.
#pragma once

#include "arguments.h"
#include "random.h"
#include "team.h"
#include "wide.h"

#ifndef SMC_SPREAD
#define SMC_SPREAD 0
#endif
#if SMC_SPREAD
#include "helpers.h"
#endif

namespace smc {

constexpr bool kSpread = SMC_SPREAD;
constexpr int kFilters = kSpread ? 1 : kWidth;  // in a tile

// The Reals in an array of this many particles.
SMC_FN Count vectors_for(Count particles) { return kSpread ? (particles + kWidth - 1) / kWidth : particles; }

// The entry of an array of particles that each lane's slot names.
SMC_FN Real particle(const Real* array, Int slot) {
  return kSpread ? lookup(reinterpret_cast<const Scalar*>(array), slot) : gather(array, slot);
}

// C++ has no empty arrays.
template <int kSize> using Reals = Real[kSize ? kSize : 1];

// The first filter of a tile on a CPU. All lanes read one row of data, so each unit of a stack begins a new tile.
SMC_FN Count first_of_tile(const Batch& batch, Count tile) {
  if (!batch.unit_filters) return batch.first + tile * kFilters;
  Count tiles = (batch.unit_filters + kFilters - 1) / kFilters;
  return tile / tiles * batch.unit_filters + tile % tiles * kFilters;
}

// The part of a batch that has the same data as its filter `first`.
SMC_FN Batch unit_of(Batch batch, Count first) {
  if (!batch.unit_filters) return batch;
  Count unit = first / batch.unit_filters;
  batch.rows += unit * batch.unit_size, batch.stop = (unit + 1) * batch.unit_filters;
  return batch;
}

struct Tile {
  const Batch batch;
  Team team;
  Count first;
  int active;  // the lanes beyond these repeat the last filter, and write nothing
  Int lane_rows;
  Real* scratch;
#if SMC_SPREAD
  const Helpers* helpers;
#endif

  SMC_FN Tile(const Batch& whole, Team team, Count first, Count workspace)
      : batch(unit_of(whole, first)),
        team(team),
        first(first),
        active(batch.stop - first < kFilters ? int(batch.stop - first) : kFilters),
        lane_rows(),
        scratch(reinterpret_cast<Real*>(batch.scratch) + workspace * batch.scratch_size) {
    for (int lane = 0; lane < kWidth; ++lane) set(lane_rows, lane, lane < active ? lane : active - 1);
  }

  SMC_FN Real* claim(Count reals) {
    scratch += reals;
    return scratch - reals;
  }

  SMC_FN Random random(int stream) const { return Random(batch.seed, first * (kWidth / kFilters), stream); }

  SMC_FN Real load(const Scalar* tensor, Count row_size, Count column) const {
    return lookup(tensor + first * row_size + column, lane_rows * Index(row_size));
  }

  SMC_FN Wide load_wide(const double* tensor, Count row_size, Count column) const {
    alignas(Wide) double lanes[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) lanes[lane] = tensor[(first + get(lane_rows, lane)) * row_size + column];
    return *reinterpret_cast<const Wide*>(lanes);
  }

  template <class Number, class Vector>
  SMC_FN void store(Number* tensor, Count row_size, Count column, Vector value) const {
    if (team.rank != 0) return;
    for (int lane = 0; lane < active; ++lane) tensor[(first + lane) * row_size + column] = get(value, lane);
  }

  SMC_FN bool cancelled() const {
#ifdef SMC_GRID
    return false;
#else
    return __atomic_load_n(&batch.control->cancelled, __ATOMIC_RELAXED);
#endif
  }
};

SMC_FN Mask is_finite(Real value) { return abs(value) < kInfinity; }

}  // namespace smc
