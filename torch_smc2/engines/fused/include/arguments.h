// What the host passes to each entry point. arguments.py mirrors these structs; a launch's members take eight bytes.
//
// Tensors are contiguous, with one row for each filter. A null output is not wanted.
#pragma once

#include "lanes.h"

namespace smc {

using Count = long long;

// What the threads of a call on a CPU share. One more follows it for each thread, as its mailbox in helpers.h.
struct Control {
  int next_tile, next_thread, cancelled, threads_per_filter;
  int (*yield)();  // lets another thread have this core
  char padding[104];
};

struct Batch {
  Count first, stop;  // the rows to work on
  unsigned long long seed;
  const Scalar* table;  // the model's known values
  const Scalar* rows;   // the data, Model::kRow numbers a step
  Scalar* scratch;
  Count scratch_size;  // Reals for each tile that is being worked on
  Control* control;    // on a CPU
  // In a stack of units, each has so many filters in a row, and so many numbers of the data. Otherwise both are 0.
  Count unit_filters, unit_size;
};

struct FilterArguments {
  Batch batch;
  Count size, start, stop, reference_stop;
  Count multinomial, backward, guided;
  double temperature;
  const Scalar* values;
  const Scalar* before;
  const Scalar* reference;
  double* log_likelihood;
  Scalar* path;
  double* increments;
  Scalar* ess;
  Scalar* mean;
  Scalar* variance;
};

struct GuidedArguments : FilterArguments {
  Count horizon;          // steps before this one look ahead as far as it, and the others see only their own row
  Count draws;            // of `initial` and `transition`, in all
  Count rounds;           // the most times that the guide is improved
  Count restricted_stop;  // steps before this one propose only the noise that a path determines
};

struct ForwardArguments {
  Batch batch;
  Count start, stop, states, initial_edges, edges;
  const Scalar* values;
  const Scalar* state_table;  // (states, kState)
  const Scalar* edge_table;   // those of `initial` and then of `transition`: source, target, outcomes
  const double* before;
  double* log_likelihood;
  Scalar* path;
  double* increments;
  Scalar* ess;
  Scalar* mean;
  Scalar* variance;
  double* carry;
  Scalar* gradient;
};

struct KalmanArguments {
  Batch batch;
  Count start, stop;
  Count tape_size;  // the Wides that the way forward leaves for the way back
  const Scalar* values;
  const double* before;
  double* log_likelihood;
  Scalar* path;
  double* increments;
  Scalar* mean;
  Scalar* variance;
  double* carry;
  Scalar* gradient;
};

struct PriorArguments {
  Batch batch;
  const Scalar* position;
  Scalar* values;
  double* log_prior;
  const Scalar* cotangent;  // in the values; if given, only the gradient is computed
  Scalar* gradient;
};

struct ProposeArguments {
  Batch batch;
  Count dimension, first_rows, first_components, second_components;
  double independent_share;
  const Scalar* position;
  const Scalar* proposal;  // the walk's root, the whitener, then the components of two mixtures
  Scalar* moved;
  double *log_correction, *log_uniform, *walked, *squared_step;
};

struct LeapfrogArguments {
  Batch batch;
  Count dimension, last;
  double jitter;
  const Scalar *position, *momentum, *gradient, *scale;  // no momentum at the first point
  Scalar *moved, *pushed;
  double *log_correction, *log_uniform, *walked, *squared_step;
};

struct AcceptArguments {
  Batch batch;
  Count position_bytes, state_bytes;  // of one row
  double power;
  const double *log_correction, *log_uniform, *walked, *squared_step;
  const void *current_position, *current_state, *current_gradient;
  const double *current_log_prior, *current_log_likelihood;
  void *position, *state, *gradient;  // a gradient, if any, has the bytes of a position
  double *log_prior, *log_likelihood, *statistics;
};

struct PathArguments {
  Batch batch;
  Count length, blocks, steps;
  Count is_noise;  // whether `path` holds a path's noise
  double temperature, jitter;
  const Scalar* position;
  const Scalar* path;
  const Scalar* scales;
  double* terms;  // prior, state and observation at the given position
  Scalar* gradient;
  Scalar* moved;
  double* acceptance;
  Scalar* moved_path;
};

// The first column of a row of data. The second is the number of transitions that lead to it.
enum Presence { kMissing, kObserved, kPartlyObserved };

}  // namespace smc
