/* The equation of one stage of a transient model, which equation.py describes:
 *
 *     R = M shift (u - anchor) + F(u)      in the free rows
 *     R = u - g                            in the Dirichlet rows
 *
 * Only the plain cases are solved here: a Jacobian that needs no row exchanges, and Newton's method
 * with full steps. A function that returns false has met another case, and leaves it to Python.
 */
#ifndef PDEFLOW_STAGE_EQUATION_H
#define PDEFLOW_STAGE_EQUATION_H

#include <stdbool.h>

#include "sparse_lu.h"
#include "split_form.h"

/* New factors must find a known vector again within this error, which a singular matrix prevents,
 * and with this backward error in each row. Both are those of ksp.py. */
#define MAX_PROBE_ERROR 1e-4
#define MAX_BACKWARD_ERROR 1e-12

/* These are the thresholds of newton.py, which gives their reasons. */
#define FIELD_TOLERANCE 1e-11
#define STAGNATION_TOLERANCE 1e-8
#define SLOW_CONTRACTION 0.5
#define FAST_CONTRACTION 0.02
/* Full steps that take longer than this have begun too far away to be trusted. */
#define MAX_NEWTON_STEPS 20
/* Factoring costs as much as two or three corrections. So a stage tries the old factors if the last
 * one has needed no more corrections than the first number, and gives them up after the second. */
#define EASY_STEPS 4
#define MAX_CHORD_STEPS 7

/* That of growth.py. */
#define MIN_RELATIVE_MASS 1e-12

/* StageEquationStruct in loop/structs.py has the same members. */
typedef struct {
  const Pattern *pattern;
  const SplitForm *form;
  const SplitForm *mass;
  SparseLU *lu;
  long is_linear;
  long num_fields;
  const int *fields; /* [size] the field of each entry */
  long num_dirichlet;
  const int *dirichlet;         /* the Dirichlet rows */
  const double *random_factors; /* [size] see space.py */
  /* The variables of the kernels. All the other pointers of this group lead into them. */
  double *variables; /* they begin with the numbers: the symbols, the inputs and the time */
  long num_numbers;
  long num_field_entries; /* of all unknown fields together */
  double *direction;      /* [symbols + field entries] */
  double *state;          /* [size] */
  double *weights;        /* [size] */
  /* The Jacobians that are kept. Each has a key, the three matrices below, and the factors. */
  long holds_state;          /* whether R_u does, so that none can be kept */
  const double *in_jacobian; /* [numbers] 1 for those that R_u holds, and else 0 */
  long capacity;
  long num_factored; /* so far; a new one overwrites the oldest */
  double *keys;      /* [capacity][1 + numbers] the shift, or NaN if empty, and the numbers */
  double *kept;      /* [capacity][3 entries + entries of the factors] */
  long *outgrows;    /* [capacity] the result of outgrows_shift, or -1 until that is asked */
  /* The present stage */
  double shift;
  const double *boundary; /* [dirichlet] g */
  long place;             /* of its Jacobian among those kept */
  long tries_chords;      /* whether it may begin with the factors of the stage before */
  double *mass_matrix;
  double *stiffness; /* the sum of the matrices of F, each times its factor */
  double *jacobian;
  double *anchor; /* [size] */
  double *work;   /* [3][size] */
} StageEquation;

static inline void load_stage(StageEquation *eq, const double *numbers, double shift,
                              const double *boundary) {
  copy(eq->variables, numbers, eq->num_numbers);
  update_factors(eq->form, eq->variables);
  update_factors(eq->mass, eq->variables);
  eq->shift = shift;
  eq->boundary = boundary;
}

static inline void load_rate(StageEquation *eq, const double *state, const double *anchor) {
  for (long i = 0; i < eq->pattern->size; i++) eq->state[i] = eq->shift * (state[i] - anchor[i]);
}

static inline void solve(const StageEquation *eq, double *x) {
  sparse_solve_vector(eq->lu, eq->pattern->size, x);
}

/* The Jacobian */

static inline void select_jacobian(StageEquation *eq, long place) {
  const long num_entries = eq->pattern->num_entries;
  const long length = 3 * num_entries + eq->lu->row_starts[eq->pattern->size];

  eq->place = place;
  eq->mass_matrix = eq->kept + place * length;
  eq->stiffness = eq->mass_matrix + num_entries;
  eq->jacobian = eq->stiffness + num_entries;
  eq->lu->values = eq->jacobian + num_entries;
}

static inline double *key_at(const StageEquation *eq, long place) {
  return eq->keys + place * (1 + eq->num_numbers);
}

static inline bool is_present_key(const StageEquation *eq, const double *key) {
  if (key[0] != eq->shift) return false;
  for (long i = 0; i < eq->num_numbers; i++) {
    if (eq->in_jacobian[i] && key[1 + i] != eq->variables[i]) return false;
  }
  return true;
}

/* The search begins at the last Jacobian, since sweeps meet them in the same order. */
static inline bool select_kept_jacobian(StageEquation *eq) {
  long place = eq->place;

  for (long tried = 0; tried < eq->capacity; tried++) {
    if (is_present_key(eq, key_at(eq, place))) {
      select_jacobian(eq, place);
      return true;
    }
    if (++place == eq->capacity) place = 0;
  }
  return false;
}

static inline void assemble_jacobian(StageEquation *eq, const double *state) {
  const Pattern *pattern = eq->pattern;

  copy(eq->state, state, pattern->size);
  set_zero(eq->mass_matrix, 2 * pattern->num_entries);
  add_matrices(eq->mass, eq->mass_matrix);
  assemble(eq->mass->jacobian, eq->variables, 1, eq->mass_matrix);
  add_matrices(eq->form, eq->stiffness);
  copy(eq->jacobian, eq->stiffness, pattern->num_entries);
  assemble(eq->form->jacobian, eq->variables, 1, eq->jacobian);
  axpy(eq->jacobian, eq->shift, eq->mass_matrix, pattern->num_entries);
  for (long d = 0; d < eq->num_dirichlet; d++) {
    const long i = eq->dirichlet[d];

    for (int e = pattern->row_starts[i]; e < pattern->row_starts[i + 1]; e++) {
      eq->jacobian[e] = pattern->columns[e] == i;
    }
  }
}

/* Whether the factors solve R_u x = R_u probe, where the probe is |random_factors|. */
static inline bool recovers_probe(const StageEquation *eq) {
  const Pattern *pattern = eq->pattern;
  double *error = eq->work;
  double *probe = eq->work + pattern->size;

  for (long i = 0; i < pattern->size; i++) probe[i] = fabs(eq->random_factors[i]);
  set_zero(error, pattern->size);
  add_product(pattern, eq->jacobian, 1, probe, error);
  solve(eq, error);
  axpy(error, -1, probe, pattern->size);

  for (long i = 0; i < pattern->size; i++) {
    double residual = 0;
    double terms = 0;

    for (int e = pattern->row_starts[i]; e < pattern->row_starts[i + 1]; e++) {
      residual += eq->jacobian[e] * error[pattern->columns[e]];
      terms += fabs(eq->jacobian[e]);
    }
    if (!(fabs(error[i]) <= MAX_PROBE_ERROR)) return false;
    if (!(fabs(residual) <= MAX_BACKWARD_ERROR * terms)) return false;
  }
  return true;
}

/* Whether some row grows faster than the shift, which is the first test of growth.py. */
static inline bool outgrows_shift(const StageEquation *eq) {
  const Pattern *pattern = eq->pattern;
  double *opposed_masses = eq->work;
  double largest_mass = 0;

  for (long i = 0; i < pattern->size; i++) {
    double mass = 0;
    double jacobian = 0;

    for (int e = pattern->row_starts[i]; e < pattern->row_starts[i + 1]; e++) {
      if (eq->fields[pattern->columns[e]] != eq->fields[i]) continue;
      mass += eq->mass_matrix[e];
      jacobian += eq->jacobian[e];
    }
    if (fabs(mass) > largest_mass) largest_mass = fabs(mass);
    opposed_masses[i] = mass * jacobian < 0 ? fabs(mass) : 0;
  }
  for (long d = 0; d < eq->num_dirichlet; d++) opposed_masses[eq->dirichlet[d]] = 0;
  for (long i = 0; i < pattern->size; i++) {
    if (opposed_masses[i] > MIN_RELATIVE_MASS * largest_mass) return true;
  }
  return false;
}

/* Makes M, R_u and its factors those of the present stage at a state. Overwrites work[0 and 1]. */
static inline bool linearize(StageEquation *eq, const double *state) {
  const Pattern *pattern = eq->pattern;
  SparseLU *lu = eq->lu;

  if (!eq->holds_state && select_kept_jacobian(eq)) return true;
  select_jacobian(eq, eq->num_factored++ % eq->capacity);
  double *key = key_at(eq, eq->place);

  key[0] = NAN;
  eq->outgrows[eq->place] = -1;
  assemble_jacobian(eq, state);
  set_zero(lu->values, lu->row_starts[pattern->size]);
  for (long e = 0; e < pattern->num_entries; e++) lu->values[lu->places[e]] = eq->jacobian[e];
  if (!(sparse_factor(lu, 0, pattern->size) && recovers_probe(eq))) return false;
  key[0] = eq->shift;
  copy(key + 1, eq->variables, eq->num_numbers);
  return true;
}

/* The solution */

static inline void set_dirichlet_residual(const StageEquation *eq, const double *state,
                                          double *residual) {
  for (long d = 0; d < eq->num_dirichlet; d++) {
    residual[eq->dirichlet[d]] = state[eq->dirichlet[d]] - eq->boundary[d];
  }
}

static inline void stage_residual(StageEquation *eq, const double *state, const double *anchor,
                                  double *residual) {
  const long size = eq->pattern->size;

  set_zero(residual, size);
  load_rate(eq, state, anchor);
  add_product(eq->pattern, eq->mass_matrix, 1, eq->state, residual);
  copy(eq->state, state, size);
  add_product(eq->pattern, eq->stiffness, 1, state, residual);
  add_vectors_and_remainder(eq->form, eq->variables, residual);
  set_dirichlet_residual(eq, state, residual);
}

/* The largest norm of a field's correction, relative to the field's before or after it. */
static inline double relative_size(const StageEquation *eq, const double *state,
                                   const double *correction) {
  double squares[eq->num_fields][3];
  double largest = 0;

  memset(squares, 0, sizeof(squares));
  for (long i = 0; i < eq->pattern->size; i++) {
    double *of_field = squares[eq->fields[i]];

    of_field[0] += correction[i] * correction[i];
    of_field[1] += state[i] * state[i];
    of_field[2] += (state[i] - correction[i]) * (state[i] - correction[i]);
  }
  for (long field = 0; field < eq->num_fields; field++) {
    const double *of_field = squares[field];

    if (!isfinite(of_field[0] + of_field[1])) return INFINITY;
    if (of_field[0] > 0) largest = fmax(largest, of_field[0] / fmax(of_field[1], of_field[2]));
  }
  return sqrt(largest);
}

static inline double newton_correction(const StageEquation *eq, const double *state,
                                       const double *residual, double *correction) {
  copy(correction, residual, eq->pattern->size);
  solve(eq, correction);
  return relative_size(eq, state, correction);
}

/* The chord method: Newton's with the factors of an earlier stage, for as long as it converges
 * fast. If it gives up, the guess in `state` is left as it was. */
static inline bool solve_by_chords(StageEquation *eq, const double *anchor, double *state) {
  const long size = eq->pattern->size;
  double *correction = eq->work;
  double *iterate = eq->work + size;
  double *residual = eq->work + 2 * size;
  double last_error = INFINITY;

  copy(iterate, state, size);
  for (int step = 0; step < MAX_CHORD_STEPS; step++) {
    stage_residual(eq, iterate, anchor, residual);
    const double error = newton_correction(eq, iterate, residual, correction);

    if (!(error < FAST_CONTRACTION * last_error)) return false;
    axpy(iterate, -1, correction, size);
    /* Only a second correction shows that the old factors are fit to judge the error. */
    if (step > 0 && error <= FIELD_TOLERANCE) {
      copy(state, iterate, size);
      eq->tries_chords = step < EASY_STEPS;
      return true;
    }
    last_error = error;
  }
  return false;
}

/* Newton's method from the guess in `state`. It gives up where a line search would step in. */
static inline bool solve_by_newton(StageEquation *eq, const double *anchor, double *state) {
  const long size = eq->pattern->size;
  double *correction = eq->work;
  double *residual = eq->work + 2 * size;
  double last_error = INFINITY;
  double last_square = INFINITY;

  if (!linearize(eq, state)) return false;
  for (int step = 0; step < MAX_NEWTON_STEPS; step++) {
    stage_residual(eq, state, anchor, residual);
    const double square = dot(residual, residual, size);
    double error = newton_correction(eq, state, residual, correction);

    if (error > FIELD_TOLERANCE && error > FAST_CONTRACTION * last_error) {
      if (error <= STAGNATION_TOLERANCE && error > SLOW_CONTRACTION * last_error) return true;
      if (error > STAGNATION_TOLERANCE && !(square < last_square)) return false;
      if (!linearize(eq, state)) return false;
      error = newton_correction(eq, state, residual, correction);
    }
    if (!isfinite(error)) return false;
    axpy(state, -1, correction, size);
    if (error <= FIELD_TOLERANCE) {
      eq->tries_chords = step > 0 && step < EASY_STEPS;
      return true;
    }
    last_error = error;
    last_square = square;
  }
  return false;
}

static inline bool solve_nonlinear(StageEquation *eq, const double *anchor, double *state) {
  const bool tries_chords = eq->tries_chords && is_present_key(eq, key_at(eq, eq->place));

  eq->tries_chords = false;
  return (tries_chords && solve_by_chords(eq, anchor, state)) || solve_by_newton(eq, anchor, state);
}

/* Solves R_u u = -R(0), since for a linear model a guess could only add round-off. */
static inline bool solve_linear(StageEquation *eq, const double *anchor, double *state) {
  const long size = eq->pattern->size;

  if (!linearize(eq, anchor)) return false;
  set_zero(eq->state, size);
  set_zero(state, size);
  add_vectors_and_remainder(eq->form, eq->variables, state);
  for (long i = 0; i < size; i++) state[i] = -state[i];
  add_product(eq->pattern, eq->mass_matrix, eq->shift, anchor, state);
  for (long d = 0; d < eq->num_dirichlet; d++) state[eq->dirichlet[d]] = eq->boundary[d];
  solve(eq, state);
  return isfinite(dot(state, state, size));
}

#endif
