/* Solves an implicit stage, which is the equation
 *
 *     velocity(y) = rates(y),
 *
 * where the scheme's approximation of dy/dt is affine in y, with d velocity/dy = shift. A Newton
 * step for the states is
 *
 *     (shift I - f_x) correction = rates - velocity.
 *
 * Given the states, the equations for each column of S are linear and have the same matrix, so one
 * factorization of the size of x and one step solve them all. This is the staggered direct method
 * of Caracotsios and Stewart (1985). The equations of the adjoint are linear too, with the
 * transposed matrix.
 *
 * Where a factorization costs many Newton steps, a run of the states alone keeps it from stage to
 * stage, for as long as the matrix stays near it and the iteration converges fast.
 */
#ifndef PDEFLOW_STAGES_H
#define PDEFLOW_STAGES_H

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "linear_algebra.h"
#include "rates.h"
#include "run.h"

/* A stage whose rates or solution have a larger norm has failed. The square of this is still
 * finite, as the norm of the error needs. */
#define HUGE_NORM 1e100

/* A larger derivative, such as that of sqrt(x) at zero, counts as zero in the stage matrix. */
#define MAX_SLOPE 1e50

/* A stage that needs more Newton iterations fails, and the scheme tries a shorter step. */
#define MAX_NEWTON_ITERATIONS 7

/* A Newton correction of this size, in units of the error that a step may make, ends the
 * iteration. It is small so that what is left does not disturb the estimate of that error. */
#define NEWTON_TOLERANCE 0.03

/* The sensitivities share the factors of the states unless an entry of the matrix has changed by
 * this part since. Their one step then misses about this part of a correction that is itself only a
 * few times the error allowed. */
#define MAX_SHARED_CHANGE 1e-4

/* The states iterate, so they can keep factors until an entry has changed by this part. */
#define MAX_KEPT_CHANGE 0.2

/* Kept factors are renewed unless each correction is less than this part of the one before. */
#define MAX_KEPT_CONTRACTION 0.3

/* Whether an array is free of NaN and of huge entries. */
static inline bool is_bounded(const double *values, long count) {
  return norm_1(values, count) < HUGE_NORM;
}

/* ---- The stage matrix ---- */

static inline double finite_slope(double slope) { return fabs(slope) < MAX_SLOPE ? slope : 0; }

/* Factors shift I - f_x without row exchanges. Returns whether that was stable. */
static bool factor_sparse(Run *run) {
  const long n = run->num_states;
  const double *entries = jacobian_entries(run);
  SparseLU *lu = run->sparse;

  memset(lu->values, 0, lu->row_starts[n] * sizeof(double));
  for (long e = 0; e < run->row_starts[n]; e++) {
    if (run->columns[e] < n) lu->values[lu->places[e]] = -finite_slope(entries[e]);
  }
  return sparse_factor(lu, run->shift, n);
}

/* Factors shift I - f_x or, for the adjoint, its transpose. */
static void factor_dense(Run *run) {
  const long n = run->num_states;
  const double *entries = jacobian_entries(run);

  memset(run->factors, 0, n * n * sizeof(double));
  for (long i = 0; i < n; i++) {
    run->factors[i * n + i] = run->shift;
    for (long e = run->row_starts[i]; e < run->row_starts[i + 1] && run->columns[e] < n; e++) {
      const long j = run->columns[e];

      run->factors[run->mode == MODE_ADJOINT ? j * n + i : i * n + j] -= finite_slope(entries[e]);
    }
  }
  lu_factor(run->factors, run->pivots, n);
}

/* Factors the stage matrix, after evaluate_jacobian. */
static void factor_stage_matrix(Run *run) {
  const long num_entries = run->row_starts[run->num_states];

  run->is_dense = !run->sparse || !factor_sparse(run);
  if (run->is_dense) factor_dense(run);
  run->num_factorizations++;
  run->factored_shift = run->shift;
  memcpy(run->factored, jacobian_entries(run), num_entries * sizeof(double));
}

/* Whether the stage matrix, after evaluate_jacobian, is within some part of the one that was last
 * factored. An entry counts against itself and the shift, in the units of the tolerances. */
static bool is_near_factored(const Run *run, double part) {
  const long n = run->num_states;
  const double *entries = jacobian_entries(run);
  const double *units = run->absolute_tolerances;

  if (!(fabs(run->shift - run->factored_shift) <= part * run->shift)) return false;
  for (long i = 0; i < n; i++) {
    for (long e = run->row_starts[i]; e < run->row_starts[i + 1] && run->columns[e] < n; e++) {
      const double unit = units[run->columns[e]];
      const double change = fabs(entries[e] - run->factored[e]) * unit;
      const double size = fabs(entries[e]) * unit + run->shift * units[i];

      if (!(change <= part * size)) return false;
    }
  }
  return true;
}

static inline void solve_stage_matrix(const Run *run, double *x, long columns) {
  if (run->is_dense) {
    lu_solve(run->factors, run->pivots, run->num_states, x, columns);
  } else if (run->mode == MODE_ADJOINT) {
    sparse_solve_transposed(run->sparse, run->num_states, x);
  } else {
    sparse_solve(run->sparse, run->num_states, x, columns);
  }
}

/* ---- Newton's method ---- */

/* Takes a Newton step for the num_states by `columns` block of y that begins at `offset`, and
 * updates the velocity to match. That block of run->residual holds the rates on entry, and the
 * correction on return. */
static inline void newton_step(Run *run, double *y, long offset, long columns) {
  const long count = run->num_states * columns;
  double *correction = run->residual + offset;
  double *velocity = run->velocity + offset;

  axpy(correction, -1, velocity, count);
  solve_stage_matrix(run, correction, columns);
  axpy(y + offset, 1, correction, count);
  axpy(velocity, run->shift, correction, count);
}

/* The 1-norm of the last correction of the states, in units of the error that a step may make. */
static inline double correction_norm(const Run *run, const double *x) {
  double norm = 0;

  for (long i = 0; i < run->num_states; i++) {
    const double tolerance = run->absolute_tolerances[i] + run->relative_tolerance * fabs(x[i]);

    norm += fabs(run->residual[i]) / tolerance;
  }
  return norm;
}

/* Iterates with the present factors, from a y at which f has been evaluated. Returns whether that
 * has converged, with each correction less than `contraction` times the one before. */
static bool iterate(Run *run, double *y, double contraction) {
  double last_norm = INFINITY;

  for (int iteration = 0; iteration < MAX_NEWTON_ITERATIONS; iteration++) {
    if (iteration > 0) evaluate_function(run, run->stage_time, y);
    memcpy(run->residual, run->values, run->num_states * sizeof(double));
    newton_step(run, y, 0, 1);

    const double norm = correction_norm(run, y);
    if (norm <= NEWTON_TOLERANCE) return true;
    if (!(norm < contraction * last_norm)) return false; /* also if it is NaN */
    last_norm = norm;
  }
  return false;
}

/* Returns whether the states have converged. */
static bool solve_for_states(Run *run, double *y) {
  evaluate_jacobian(run, run->stage_time, y);
  if (run->keeps_factors && is_near_factored(run, MAX_KEPT_CHANGE)) {
    if (iterate(run, y, MAX_KEPT_CONTRACTION)) return true;
    evaluate_jacobian(run, run->stage_time, y);
  }
  factor_stage_matrix(run);
  return iterate(run, y, 1);
}

/* The rates of the sensitivities need the Jacobian at the converged states. */
static void solve_for_sensitivities(Run *run, double *y) {
  evaluate_jacobian(run, run->stage_time, y);
  if (!is_near_factored(run, MAX_SHARED_CHANGE)) factor_stage_matrix(run);
  compute_rates(run, y, run->residual);
  newton_step(run, y, run->num_states, run->num_columns);
}

static void solve_for_adjoint(Run *run, double *y) {
  evaluate_jacobian(run, run->stage_time, y);
  factor_stage_matrix(run);
  compute_rates(run, y, run->residual);
  newton_step(run, y, 0, 1);

  /* The rates of the gradient depend on lambda alone, so its stage matrix is shift I. */
  compute_rates(run, y, run->residual);
  for (long i = run->num_states; i < run->size; i++) {
    y[i] += (run->residual[i] - run->velocity[i]) / run->shift;
  }
}

/* Solves the stage that run->stage_time, run->shift and run->velocity describe. y holds the first
 * guess on entry, to which that velocity belongs. Returns whether it has succeeded. */
static bool solve_stage(Run *run, double *y) {
  if (run->mode == MODE_ADJOINT) {
    solve_for_adjoint(run, y);
  } else if (!solve_for_states(run, y)) {
    return false;
  }
  if (run->mode == MODE_FORWARD) solve_for_sensitivities(run, y);
  return is_bounded(y, run->size);
}

#endif
