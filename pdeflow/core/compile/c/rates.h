/* The right-hand side dy/dt of each mode, from the kernels for f and its derivatives.
 *
 * With the lags z_l(t) = x[lagged_l](t - delay_l), the rates are
 *
 *     dx/dt = f,
 *     dS/dt = f_x S + f_p + sum over l of f_(z_l) dz_l/dp,
 *     dz_l/dp = S[lagged_l](t - delay_l) - dx/dt[lagged_l](t - delay_l) d delay_l/dp,
 *
 * and for the adjoint, which has no lags and runs in the time s = -t,
 *
 *     d lambda/ds = f_x^T lambda,    d gradient/ds = f_p^T lambda.
 */
#ifndef PDEFLOW_RATES_H
#define PDEFLOW_RATES_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "columns.h"
#include "dense_output.h"
#include "linear_algebra.h"
#include "run.h"

/* f is evaluated at least this far inside a segment, relative to the size of the time. On the edge
 * itself, round-off would decide which side of a switch it sees. */
#define EDGE_MARGIN (4 * DBL_EPSILON)

/* Computes the lags at a time from the dense output, and for sensitivities run->lag_slopes too. */
static void interpolate_lags(Run *run, double t, double *lags) {
  const long columns = run->num_columns;
  const double middle = (run->edges[run->segment] + run->edges[run->segment + 1]) / 2;
  const bool has_steps = run->num_pieces > run->num_history;

  for (long l = 0; l < run->num_lags; l++) {
    const long component = run->lagged[l];
    const double earlier = t - run->delays[l];
    double *slopes = run->lag_slopes + l * columns;
    double basis[NUM_NODES];
    double basis_rates[NUM_NODES];
    double rate = 0;
    long piece;

    /* The history may end with a jump, so the whole segment must look at one side of it. */
    if (middle - run->delays[l] < run->edges[0] || !has_steps) {
      piece = find_piece(run, earlier, 0, run->num_history);
    } else {
      piece = find_piece(run, earlier, run->num_history, run->num_pieces);
    }
    lagrange_basis(run, piece, earlier, basis, basis_rates);

    /* As a sum of differences from the first node, a constant is interpolated exactly. */
    const double first = run->dense[piece * NUM_NODES * run->size + component];

    lags[l] = first;
    memset(slopes, 0, columns * sizeof(double));
    for (int k = 0; k < NUM_NODES; k++) {
      const double *x = run->dense + (piece * NUM_NODES + k) * run->size;
      const double *S = x + run->num_states;

      lags[l] += basis[k] * (x[component] - first);
      rate += basis_rates[k] * (x[component] - first);
      axpy(slopes, basis[k], S + component * columns, columns);
    }
    axpy(slopes, -rate, run->delay_slopes + l * columns, columns);
    run->lag_rates[l] = rate;
  }
}

/* Computes x at a time, from the dense output that an adjoint run is given. */
static void interpolate_state(const Run *run, double t, double *x) {
  const long n = run->num_states;
  const long piece = find_piece(run, t, 0, run->num_pieces);
  double basis[NUM_NODES];
  double unused_rates[NUM_NODES];

  lagrange_basis(run, piece, t, basis, unused_rates);
  memset(x, 0, n * sizeof(double));
  for (int k = 0; k < NUM_NODES; k++) {
    axpy(x, basis[k], run->dense + (piece * NUM_NODES + k) * n, n);
  }
}

/* The round-off of the times in the current segment, with a margin. */
static inline double edge_margin(const Run *run) {
  const double start = run->edges[run->segment];
  const double end = run->edges[run->segment + 1];

  return EDGE_MARGIN * (fabs(run->epoch) + fmax(fabs(start), fabs(end)));
}

/* The nearest time that is safely inside the current segment. */
static inline double inside_segment(const Run *run, double t) {
  const double margin = edge_margin(run);

  return fmin(fmax(t, run->edges[run->segment] + margin), run->edges[run->segment + 1] - margin);
}

/* Evaluates a kernel with the constants of the current segment. It sees the time `seen`, and the
 * lags of the time t. */
static void evaluate_as_of(Run *run, Kernel kernel, double t, double seen, const double *y,
                           double *outputs, long num_outputs) {
  const long n = run->num_states;
  double *constants = run->table + run->segment * run->table_width;
  double local[n + 1 + SPARE_SLOT]; /* x, then the time of the model */

  if (run->mode == MODE_ADJOINT) {
    interpolate_state(run, -t, local);
    local[n] = run->epoch - seen;
  } else {
    double *lags = constants + run->table_width - SPARE_SLOT - run->num_lags;

    memcpy(local, y, n * sizeof(double));
    local[n] = run->epoch + seen;
    interpolate_lags(run, t, lags);
    if (run->events) {
      const long count = run->events->num_guards;

      memcpy(lags - count, run->events->sides, count * sizeof(double));
    }
  }
  memset(outputs, 0, (num_outputs + SPARE_SLOT) * sizeof(double));
  call_kernel(kernel, local, constants, outputs);
}

static inline void evaluate(Run *run, Kernel kernel, double t, const double *y, double *outputs,
                            long num_outputs) {
  evaluate_as_of(run, kernel, t, inside_segment(run, t), y, outputs, num_outputs);
}

/* Puts the guards and then the triggers into events->conditions. */
static inline void evaluate_conditions(Run *run, double t, const double *y) {
  Events *events = run->events;

  evaluate(run, events->condition_kernel, t, y, events->conditions, num_conditions(events));
}

/* Evaluates a kernel of f with the sides that the guards have at this very point. */
static void evaluate_unlocked(Run *run, Kernel kernel, long num_outputs, double t,
                              const double *y) {
  Events *events = run->events;
  const long count = events->num_guards;
  double kept[count];

  memcpy(kept, events->sides, sizeof(kept));
  evaluate_conditions(run, t, y);
  for (long k = 0; k < count; k++) events->sides[k] = side_of(events->conditions[k]);
  evaluate(run, kernel, t, y, run->values, num_outputs);
  memcpy(events->sides, kept, sizeof(kept));
}

/* Evaluates a kernel of f, into run->values. */
static void evaluate_rates(Run *run, Kernel kernel, long num_outputs, double t, const double *y) {
  Events *events = run->events;

  evaluate(run, kernel, t, y, run->values, num_outputs);
  if (!events) return;

  /* A step carries a branch of f beyond its root, where it may be undefined, as sqrt(x) is. */
  const bool is_defined = isfinite(norm_1(run->values, run->num_states));
  if (events->num_guards && (!is_defined || is_sliding(events))) {
    evaluate_unlocked(run, kernel, num_outputs, t, y);
  }
  for (long i = 0; i < run->num_states; i++) {
    if (run->values[i] != 0) events->anchors[i] = NAN;
  }
}

/* Puts f at the start of run->values. */
static inline void evaluate_function(Run *run, double t, const double *y) {
  evaluate_rates(run, run->value, run->num_states, t, y);
}

/* Puts f at the start of run->values, and the entries of its Jacobian behind it. */
static inline void evaluate_jacobian(Run *run, double t, const double *y) {
  const long n = run->num_states;

  evaluate_rates(run, run->derivatives, n + run->row_starts[n], t, y);
}

/* The entries of the Jacobian, after evaluate_jacobian. */
static inline const double *jacobian_entries(const Run *run) {
  return run->values + run->num_states;
}

/* Adds slope * d(argument)/dp to `row`, for the argument of a kernel that a column stands for. */
static inline void add_chain_term(Run *run, long column, double slope, const double *restrict S,
                                  double *restrict row) {
  const long columns = run->num_columns;
  const long active = column - run->num_states;
  const long lag = active - run->num_active;

  if (slope == 0) return;
  if (active < 0) {
    axpy(row, slope, S + column * columns, columns);
  } else if (lag < 0) {
    add_to_column(run, run->slots[run->segment * run->num_active + active], slope, row);
  } else {
    axpy(row, slope, run->lag_slopes + lag * columns, columns);
  }
}

/* Adds dS/dt to `rates`. S has a row for each state, so the inner loops run over all columns. */
static inline void add_sensitivity_rates(Run *run, const double *restrict S,
                                         double *restrict rates) {
  const double *entries = jacobian_entries(run);

  for (long i = 0; i < run->num_states; i++) {
    for (long e = run->row_starts[i]; e < run->row_starts[i + 1]; e++) {
      add_chain_term(run, run->columns[e], entries[e], S, rates + i * run->num_columns);
    }
  }
}

/* Adds the rates of the adjoint and of the gradient to `rates`. */
static inline void add_adjoint_rates(const Run *run, const double *restrict lambda,
                                     double *restrict rates) {
  const long n = run->num_states;
  const long *slots = run->slots + run->segment * run->num_active;
  const double *entries = jacobian_entries(run);

  for (long i = 0; i < n; i++) {
    for (long e = run->row_starts[i]; e < run->row_starts[i + 1]; e++) {
      const long column = run->columns[e];

      rates[column < n ? column : n + slots[column - n]] += lambda[i] * entries[e];
    }
  }
}

/* Computes dy/dt, after evaluate_jacobian. For the states alone, evaluate_function is enough. */
static void compute_rates(Run *run, const double *restrict y, double *restrict rates) {
  const long n = run->num_states;

  memset(rates, 0, run->size * sizeof(double));
  if (run->mode == MODE_ADJOINT) {
    add_adjoint_rates(run, y, rates);
    return;
  }
  memcpy(rates, run->values, n * sizeof(double));
  if (run->mode == MODE_FORWARD) add_sensitivity_rates(run, y + n, rates + n);
}

/* Evaluates the kernel that the mode needs, and computes dy/dt. */
static inline void rates_at(Run *run, double t, const double *y, double *rates) {
  if (run->mode == MODE_STATE) {
    evaluate_function(run, t, y);
  } else {
    evaluate_jacobian(run, t, y);
  }
  compute_rates(run, y, rates);
}

#endif
