// The map from a position to the parameters' values, the log-prior there, and the gradient of both.
#pragma once

#include "entry.h"

namespace smc {

template <class Function> SMC_FN void call_prior(const Tile& tile, const Real* position, const Real* given, Real* out) {
  Random unused = tile.random(0);
  Function function;
  function.bind(position, tile.batch.table), function.at(tile.batch.rows);
  function(position, given, out, unused);
}

template <class Model> SMC_FN void run_prior(const PriorArguments& arguments, Tile& tile) {
  Reals<Model::kDimension> position, gradient;
  Real out[1 + Model::kValues] = {};
  for (int i = 0; i < Model::kDimension; ++i) position[i] = tile.load(arguments.position, Model::kDimension, i);
  if (arguments.cotangent) {
    for (int i = 0; i < Model::kValues; ++i) out[i] = tile.load(arguments.cotangent, Model::kValues, i);
    call_prior<typename Model::PriorGradient>(tile, position, out, gradient);
    for (int i = 0; i < Model::kDimension; ++i) tile.store(arguments.gradient, Model::kDimension, i, gradient[i]);
    return;
  }
  call_prior<typename Model::Prior>(tile, position, position, out);
  tile.store(arguments.log_prior, 1, 0, out[0]);
  for (int i = 0; i < Model::kValues; ++i) tile.store(arguments.values, Model::kValues, i, out[1 + i]);
}

}  // namespace smc

SMC_ENTRY(smc_prior, PriorArguments, smc::run_prior<smc::Model>)
