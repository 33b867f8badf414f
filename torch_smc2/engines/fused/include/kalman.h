// The Kalman filter of a generated System. Each Task is a program of its own, so that a fit compiles only what it uses.
#pragma once

#include "adjoint.h"
#include "entry.h"
#include "smoother.h"

namespace smc {

enum Task { kFilter, kGradient, kPath };

// What is not finite counts as impossible.
SMC_FN Wide or_impossible(Wide value, Wide total) {
  return select_wide(is_finite(narrow(total)), value, splat_wide(-kInfinity));
}

template <class Hooks>
SMC_FN Wide filter_rows(const KalmanArguments& arguments, Tile& tile, Recursion& filter, Hooks& hooks) {
  Gaussian& state = filter.state;
  const Count length = arguments.stop - arguments.start;
  Wide* carry = claim_wides(tile, kCarry);
  for (int k = 0; k < kCarry; ++k) carry[k] = arguments.before ? tile.load_wide(arguments.before, kCarry, k) : Wide{};
  state.load(carry);
  Wide total = {};
  for (Count step = 0; step < length && !tile.cancelled(); ++step) {
    Count t = arguments.start + step;
    const Scalar* row = tile.batch.rows + t * Model::kRow;
    filter.at(row, t == 0);
    Wide increment = filter.step(row, t == 0, nullptr, nullptr, hooks);
    total += increment;
    if (arguments.increments) tile.store(arguments.increments, length, step, or_impossible(increment, total));
    if (!arguments.mean) continue;
    Real moments[2 * kLinear];
    SMC_FOR (int i = 0; i < kLinear; ++i)
      moments[i] = narrow(state.vector[i]), moments[kLinear + i] = max(Real{}, narrow(state.matrix(i, i)));
    for (int i = 0; i < kLinear; ++i) {
      tile.store(arguments.mean, length * kLinear, step * kLinear + i, moments[i]);
      tile.store(arguments.variance, length * kLinear, step * kLinear + i, moments[kLinear + i]);
    }
  }
  tile.store(arguments.log_likelihood, 1, 0, or_impossible(total, total));
  state.save(carry);
  Mask alive = is_finite(narrow(total));
  for (int k = 0; k < kCarry && arguments.carry; ++k)
    tile.store(arguments.carry, kCarry, k, select_wide(alive, carry[k], splat_wide(kNaN)));
  return total;
}

// Draws a state from the carry, by a Cholesky factor that leaves out the pivots which are mere rounding.
SMC_FN void draw_last(const KalmanArguments& arguments, Tile& tile) {
  Wide *carry = claim_wides(tile, kCarry), inverse_pivots[kLinear], noise[kLinear];
  for (int k = 0; k < kCarry; ++k) carry[k] = tile.load_wide(arguments.before, kCarry, k);
  auto row_of = [&](int i) SMC_PASS { return carry + kLinear + i * (i + 1) / 2; };
  Real largest = {};
  for (int i = 0; i < kLinear; ++i) largest = max(largest, narrow(row_of(i)[i]));
  Random random = tile.random(0);
  for (int i = 0; i < kLinear; ++i) {
    Wide *row = row_of(i), x = carry[i], variance = row[i];
    for (int j = 0; j < i; ++j) {
      for (int k = 0; k < j; ++k) row[j] -= row[k] * row_of(j)[k];
      x += row[j] * noise[j];
    }
    // The row has held L D so far, and becomes L.
    for (int j = 0; j < i; ++j) {
      Wide entry = row[j] * inverse_pivots[j];
      row[i] -= row[j] * entry, row[j] = entry;
    }
    Real pivot = narrow(row[i]);
    Mask counts = pivot > max(Scalar(1e-14) * narrow(variance), Scalar(1e-24) * largest);
    inverse_pivots[i] = select_wide(counts, splat_wide(1) / row[i], Wide{});
    Wide own = widen(select(counts, sqrt(pivot) * random.normal(), Real{}));
    noise[i] = own * inverse_pivots[i];
    tile.store(arguments.path, kLinear, i, x + own);
  }
}

template <int kTask> SMC_FN void run_kalman(const KalmanArguments& arguments, Tile& tile) {
  if (kTask == kFilter && arguments.start == arguments.stop && arguments.path) return draw_last(arguments, tile);
  Reals<Model::kValues> values;
  for (int i = 0; i < Model::kValues; ++i) values[i] = tile.load(arguments.values, Model::kValues, i);
  Recursion filter(tile, values);
  Wide* tape = claim_wides(tile, arguments.tape_size);
  if constexpr (kTask == kPath) {
    Smoother{tile, 0, arguments.stop, nullptr, nullptr, tape}.draw(filter, tile.random(0), arguments.path);
  } else if constexpr (kTask == kFilter) {
    Listener none;
    filter_rows(arguments, tile, filter, none);
  } else {
    Recorder recorder(tape);
    Mask alive = is_finite(narrow(filter_rows(arguments, tile, filter, recorder)));
    if (tile.cancelled()) return;
    Reals<Model::kValues> gradient = {};
    Adjoint(tile, values, filter, recorder.stack).run(arguments.stop, gradient);
    for (int i = 0; i < Model::kValues; ++i)
      tile.store(arguments.gradient, Model::kValues, i, select(alive, gradient[i], Real{}));
  }
}

}  // namespace smc

SMC_ENTRY(smc_kalman, KalmanArguments, smc::run_kalman<smc::System::kTask>)
