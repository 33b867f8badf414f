// The two ends of a Metropolis-Hastings move on the parameters, as in engines/metropolis.py. They suit every model.
#pragma once

#include "entry.h"

namespace smc {

// A component of a Student-t mixture, within the table that metropolis.py packs.
struct Component {
  Scalar share_before, log_height, freedom;
  const Scalar *centre, *root, *whitener;

  SMC_FN Component(const Scalar* mixture, Count index, Count size) {
    const Scalar* row = mixture + index * length(size);
    share_before = row[0], log_height = row[1], freedom = row[2];
    centre = row + 3, root = centre + size, whitener = root + size * size;
  }

  static SMC_FN Count length(Count size) { return 3 + size + 2 * size * size; }
};

SMC_FN Real dot(const Scalar* row, const Real* vector, Count size) {
  Real sum = {};
  for (Count j = 0; j < size; ++j) sum = fma(splat(row[j]), vector[j], sum);
  return sum;
}

SMC_FN Real squared_length(const Scalar* matrix, const Real* vector, Count size) {
  Real sum = {};
  for (Count i = 0; i < size; ++i) {
    Real entry = dot(matrix + i * size, vector, size);
    sum = fma(entry, entry, sum);
  }
  return sum;
}

SMC_OUTLINED Real mixture_log_density(const Scalar* mixture, Count components, const Real* x, Real* work, Count size) {
  constexpr Scalar kFar = Scalar(1e30);  // keeps every term finite
  Real top = splat(-kFar), sum = {};
  for (Count k = 0; k < components; ++k) {
    Component component(mixture, k, size);
    for (Count i = 0; i < size; ++i) work[i] = x[i] - component.centre[i];
    Real distance = squared_length(component.whitener, work, size);
    distance = select(distance < kFar, distance, splat(kFar));
    Real term = component.log_height - (component.freedom + Scalar(size)) / 2 * log(1 + distance / component.freedom);
    Real ratio = exp(-abs(term - top));
    sum = select(term > top, fma(sum, ratio, splat(1)), sum + ratio), top = max(top, term);
  }
  return top + log(sum);
}

SMC_FN void run_propose(const ProposeArguments& arguments, Tile& tile) {
  if (tile.team.rank != 0) return;
  const Count size = arguments.dimension;
  Real *old = tile.claim(size), *noise = tile.claim(size), *moved = tile.claim(size), *work = tile.claim(size);
  const Scalar *walk = arguments.proposal, *whitener = walk + size * size, *mixture = whitener + size * size;
  Random random = tile.random(0);
  for (Count i = 0; i < size; ++i) old[i] = tile.load(arguments.position, size, i), noise[i] = random.normal();
  Mask independent = random.uniform() < Scalar(arguments.independent_share), in_first = {};
  Real choice = random.uniform(), log_uniform = -random.exponential(), log_correction = {};
  for (int lane = 0; lane < kWidth; ++lane) set(in_first, lane, tile.first + lane < arguments.first_rows);
  for (Count i = 0; i < size; ++i) moved[i] = old[i] + dot(walk + i * size, noise, size);

  for (int group = 0; group < 2; ++group) {
    Count components = group ? arguments.second_components : arguments.first_components;
    Mask drawing = independent & (group ? invert(in_first) : in_first);
    if (any(drawing)) {
      // The shares before the components rise, so the last that a lane's choice has passed is its own.
      Real half = {};
      for (Count k = 0; k < components; ++k) {
        Component component(mixture, k, size);
        half = select(choice >= component.share_before, splat(component.freedom / 2), half);
      }
      Real stretch = sqrt(half / standard_gamma(random, select(drawing, half, splat(kNaN))));
      for (Count k = 0; k < components; ++k) {
        Component component(mixture, k, size);
        Mask passed = drawing & (choice >= component.share_before);
        for (Count i = 0; i < size && any(passed); ++i)
          moved[i] = select(passed, component.centre[i] + stretch * dot(component.root + i * size, noise, size), moved[i]);
      }
      Real backward = mixture_log_density(mixture, components, old, work, size);
      Real forward = mixture_log_density(mixture, components, moved, work, size);
      log_correction = select(drawing, backward - forward, log_correction);
    }
    mixture += components * Component::length(size);
  }

  for (Count i = 0; i < size; ++i) tile.store(arguments.moved, size, i, moved[i]), work[i] = moved[i] - old[i];
  tile.store(arguments.log_correction, 1, 0, log_correction);
  tile.store(arguments.log_uniform, 1, 0, log_uniform);
  tile.store(arguments.walked, 1, 0, select(independent, Real{}, splat(1)));
  tile.store(arguments.squared_step, 1, 0, squared_length(whitener, work, size));
}

SMC_FN void run_leapfrog(const LeapfrogArguments& arguments, Tile& tile) {
  if (tile.team.rank != 0) return;
  const Count size = arguments.dimension;
  Real *gradient = tile.claim(size), *momentum = tile.claim(size);
  Random random = tile.random(0);
  Real step = exp(-Scalar(arguments.jitter) * random.uniform()), log_uniform = -random.exponential(), loss = {};
  Real push = arguments.momentum && !arguments.last ? step : step / 2;
  for (Count i = 0; i < size; ++i) {
    Real slope = tile.load(arguments.gradient, size, i);
    gradient[i] = select(is_finite(slope), slope, Real{});
  }
  for (Count j = 0; j < size; ++j) {
    Real start = random.normal(), force = {};
    for (Count i = 0; i < size; ++i) force = fma(splat(arguments.scale[i * size + j]), gradient[i], force);
    momentum[j] = fma(push, force, arguments.momentum ? tile.load(arguments.momentum, size, j) : start);
    loss = fma(start - momentum[j], start + momentum[j], loss);
    tile.store(arguments.pushed, size, j, momentum[j]);
  }
  for (Count i = 0; i < size; ++i) {
    Real position = tile.load(arguments.position, size, i);
    if (!arguments.last) position = fma(step, dot(arguments.scale + i * size, momentum, size), position);
    tile.store(arguments.moved, size, i, position);
  }
  tile.store(arguments.log_correction, 1, 0, select(is_finite(loss), loss / 2, splat(-kInfinity)));
  tile.store(arguments.log_uniform, 1, 0, log_uniform);
  tile.store(arguments.walked, 1, 0, Real{}), tile.store(arguments.squared_step, 1, 0, Real{});
}

SMC_FN void copy_row(const Team& team, void* to, const void* from, Count row, Count bytes) {
  unsigned char* target = static_cast<unsigned char*>(to) + row * bytes;
  const unsigned char* source = static_cast<const unsigned char*>(from) + row * bytes;
  Count words = bytes % 4 ? 0 : bytes / 4;
  for (Count i = team.rank; i < words; i += kTeam)
    reinterpret_cast<unsigned*>(target)[i] = reinterpret_cast<const unsigned*>(source)[i];
  for (Count i = 4 * words + team.rank; i < bytes; i += kTeam) target[i] = source[i];
}

// The candidates become the result: those that are rejected are overwritten with their current particles.
SMC_FN void run_accept(const AcceptArguments& arguments, Tile& tile) {
  constexpr double kLargest = 0x1p1023;
  Real log_chance = {}, walked = {}, squared_step = {};
  for (int lane = 0; lane < tile.active; ++lane) {
    Count row = tile.first + lane;
    double proposed = arguments.log_prior[row] + arguments.power * arguments.log_likelihood[row];
    double current = arguments.current_log_prior[row] + arguments.power * arguments.current_log_likelihood[row];
    double log_ratio = proposed - current + arguments.log_correction[row];
    log_ratio = !(proposed > -kLargest && proposed < kLargest) ? -double(kInfinity) : log_ratio < 0 ? log_ratio : 0;
    set(log_chance, lane, Scalar(log_ratio));
    set(walked, lane, Scalar(arguments.walked[row])), set(squared_step, lane, Scalar(arguments.squared_step[row]));
    tile.team.sync();  // all have read what the first is about to overwrite
    if (arguments.log_uniform[row] < log_ratio) continue;
    copy_row(tile.team, arguments.position, arguments.current_position, row, arguments.position_bytes);
    copy_row(tile.team, arguments.state, arguments.current_state, row, arguments.state_bytes);
    if (arguments.gradient)
      copy_row(tile.team, arguments.gradient, arguments.current_gradient, row, arguments.position_bytes);
    if (tile.team.rank != 0) continue;
    arguments.log_prior[row] = arguments.current_log_prior[row];
    arguments.log_likelihood[row] = arguments.current_log_likelihood[row];
  }
  Real chance = exp(log_chance), jump = chance * squared_step;
  jump = select(is_finite(jump), jump, Real{});
  Real statistics[] = {chance, walked, walked * chance, walked * jump, jump};
  for (int i = 0; i < 5; ++i) tile.store(arguments.statistics, 5, i, statistics[i]);
}

}  // namespace smc

SMC_ENTRY(smc_propose, ProposeArguments, smc::run_propose)
SMC_ENTRY(smc_leapfrog, LeapfrogArguments, smc::run_leapfrog)
SMC_ENTRY(smc_accept, AcceptArguments, smc::run_accept)
