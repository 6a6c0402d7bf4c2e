/* Which columns of the sensitivities S a run carries.
 *
 * Among many experiments, most parameters reach only a few: an initial value belongs to one, and a
 * reaction is absent from others. The column of such a parameter is *dormant*, and is left out of
 * y. It stays exactly zero until the rates meet a slope by that parameter which is not. That wakes
 * it, and the step is taken again with the column.
 *
 * Python sees every vector *whole*, with a column for each parameter.
 */
#ifndef PDEFLOW_COLUMNS_H
#define PDEFLOW_COLUMNS_H

#include <stdbool.h>
#include <string.h>

#include "run.h"

/* What run->column_of holds for a parameter that has no column. */
enum {
  DORMANT = -1, /* it needs none */
  WOKEN = -2    /* it needs one from now on */
};

/* The length of a whole vector. */
static inline long whole_size(const Run *run) {
  return run->mode == MODE_FORWARD ? run->num_states * (1 + run->num_parameters) : run->size;
}

/* Drops the dormant columns of a whole vector. The two arrays may be the same. */
static void pack(const Run *run, const double *whole, double *packed) {
  const long n = run->num_states;
  long next = n;

  memmove(packed, whole, n * sizeof(double));
  for (long i = 0; i < n; i++) {
    for (long p = 0; p < run->num_parameters; p++) {
      if (run->column_of[p] >= 0) packed[next++] = whole[n + i * run->num_parameters + p];
    }
  }
}

/* Makes a vector whole, in its place. */
static void unpack(const Run *run, double *y) {
  const long n = run->num_states;
  long next = run->size;

  if (next == whole_size(run)) return;
  for (long i = n - 1; i >= 0; i--) {
    for (long p = run->num_parameters - 1; p >= 0; p--) {
      y[n + i * run->num_parameters + p] = run->column_of[p] >= 0 ? y[--next] : 0;
    }
  }
}

/* Gives a column to each parameter that is not dormant, and packs the whole vector y. */
static void lay_out_columns(Run *run, double *y) {
  run->num_columns = 0;
  for (long p = 0; p < run->num_parameters; p++) {
    if (run->column_of[p] != DORMANT) run->column_of[p] = run->num_columns++;
  }
  run->has_woken = false;
  run->size = run->num_states * (1 + run->num_columns);
  pack(run, y, y);
  pack(run, run->whole_tolerances, run->absolute_tolerances);
}

/* Chooses the first columns, from the whole vector y at the first edge. */
static void choose_columns(Run *run, double *y) {
  /* A TS has vectors of a fixed length, and the rest reach S by other ways than the rates. */
  const bool needs_all = run->ts || run->dense || run->events || run->edge_slopes;
  const double *S = y + run->num_states;

  for (long p = 0; p < run->num_parameters; p++) {
    run->column_of[p] = needs_all ? WOKEN : DORMANT;
    for (long i = 0; i < run->num_states; i++) {
      if (S[i * run->num_parameters + p] != 0) run->column_of[p] = WOKEN;
    }
  }
  lay_out_columns(run, y);
}

/* Adds a slope by a parameter to a row of dS/dt, or wakes its column. */
static inline void add_to_column(Run *run, long parameter, double slope, double *row) {
  const long column = run->column_of[parameter];

  if (column >= 0) {
    row[column] += slope;
  } else {
    run->column_of[parameter] = WOKEN;
    run->has_woken = true;
  }
}

/* Adds the columns that have woken to y, or else all that it lacks. */
static void add_columns(Run *run, double *y, bool takes_all) {
  unpack(run, y);
  for (long p = 0; takes_all && p < run->num_parameters; p++) run->column_of[p] = WOKEN;
  lay_out_columns(run, y);
}

#endif
