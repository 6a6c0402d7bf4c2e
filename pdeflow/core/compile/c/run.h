/* The context of one integration. Its mathematics are at the top of integration.c. */
#ifndef PDEFLOW_RUN_H
#define PDEFLOW_RUN_H

#include <stdbool.h>
#include <string.h>

#include "events.h"
#include "kernel.h"
#include "petsc_api.h"
#include "sparse_lu.h"

/* What the vector y holds. Mode in run.py has the same values. */
enum {
  MODE_STATE,   /* x */
  MODE_FORWARD, /* x, then S = dx/dp with a row for each state */
  MODE_ADJOINT  /* lambda, then the gradient dJ/dp so far */
};

/* How a run ends. Ending in run.py has the same values, and explains them. */
enum {
  ENDING_DONE,
  ENDING_ESCAPED,
  ENDING_STEP_LIMIT,
  ENDING_STIFF,
  ENDING_INTERRUPTED,
  ENDING_SLIDING,
  ENDING_ACCUMULATION
};

/* The vectors that a scheme may keep. integration.py makes room for so many. */
#define NUM_KEPT 7

/* RunStruct in run_struct.py has the same members in the same order. Python owns the PETSc
 * objects and all the arrays, which are stored by rows.
 *
 * Times count from `epoch`, and those of an adjoint run are negated, so that they increase. */
typedef struct {
  /* The equation. The shared symbols of both kernels are a row of `table`. */
  Kernel value;               /* f */
  Kernel derivatives;         /* f, then the entries of its Jacobian, row after row */
  const long *row_starts;     /* [num_states + 1] the first entry of each row */
  const long *columns;        /* of each entry, which count x, the active c and the lags */
  Events *events;             /* or NULL, if there is no event and no guard */
  int (*check_signals)(void); /* nonzero if a Python signal handler has raised an exception */
  long mode;
  long num_states;     /* the length of x */
  long num_active;     /* how many of the constants c, the first ones, are parameters */
  long num_lags;       /* the number of delayed values in f */
  long num_parameters; /* the length of p */

  /* The layout of y; see columns.h */
  long size;        /* its length */
  long num_columns; /* of S, which is zero unless y holds it */
  long *column_of;  /* [num_parameters] the column of each parameter, if it has one */
  long has_woken;   /* whether the rates have met a parameter that needs a column, and has none */

  /* PETSc's objects */
  TS ts;        /* or NULL; see stepper.h */
  Vec solution; /* y */
  Vec work;
  Mat matrix; /* an implicit TS needs one, but nothing reads its entries */

  /* The segments, in each of which f is smooth */
  double epoch;
  long num_segments;
  long table_width;
  const double *edges;       /* [num_segments + 1] */
  const double *edge_slopes; /* [num_segments + 1][num_parameters] d edge/dp, or NULL for zero */
  double *table;             /* [num_segments][table_width] c, room for sides and lags, a spare */
  const long *slots;         /* [num_segments][num_active] the index in p of each active c */
  const double *jumps;       /* [num_segments][num_states] added to lambda at each start, or NULL */

  /* The lags, x[lagged](t - delay) */
  const long *lagged;         /* [num_lags] */
  const double *delays;       /* [num_lags] */
  const double *delay_slopes; /* [num_lags][num_parameters] d delay/dp */

  /* Step control */
  double relative_tolerance;
  const double *whole_tolerances; /* the absolute ones, for each entry of the whole y */
  double *absolute_tolerances;    /* [size] those for y as it is laid out */
  double longest_step;
  long max_steps;
  long stiff_steps; /* a run that expects more steps ends as stiff; zero turns off both tests */

  /* Results */
  long ending;
  long num_factorizations;
  long num_outputs;
  const double *output_times; /* [num_outputs], increasing */
  double *output;             /* [num_outputs] rows, with the whole y at those times */
  double *peak;               /* [num_states] the largest |x| so far */
  double *least;              /* [num_states] the least nonzero |x| so far */
  double *trough;             /* [num_states] the last `least` from which x has rebounded */
  double *threshold;          /* [num_states] the least |x| that a guard has had for its root */

  /* The dense output; see dense_output.h. An adjoint run only reads that of the states. */
  long num_history;   /* the pieces before the initial time, which come first */
  long num_pieces;    /* those, and one for each step so far */
  double *step_times; /* [num_pieces + 1] the ends of the pieces */
  double *dense;      /* [num_pieces][NUM_NODES][size] y at the nodes, or NULL */

  /* Where the run is */
  long segment;
  double time;       /* at the end of the last accepted step */
  double stage_time; /* of the implicit stage that is being solved */
  double shift;      /* d velocity/dy in that stage */

  /* Work space */
  double *values;     /* what the last kernel returned */
  double *lag_slopes; /* [num_lags][num_parameters] d lag/dp */
  double *lag_rates;  /* [num_lags] d lag/dt */
  double *step_start; /* [size] y as the step began */
  double *velocity;   /* [size] the implicit scheme's approximation of dy/dt */
  double *residual;   /* [size] the rates, then the residual, then the correction of a stage */

  /* The schemes that need no TS */
  long is_implicit;
  double next_step;   /* the length to try next, which Python sets for the first step */
  double last_step;   /* that of the last explicit step, or zero after a restart */
  struct Bdf *bdf;    /* which lives as long as a call of `integrate` */
  double *kept;       /* [NUM_KEPT][size] the rates of the stages, or the differences of the past */
  double *prediction; /* [size] */
  double *weights;    /* [size] */

  /* The LU factors of the stage matrix */
  long keeps_factors;    /* whether they may serve later stages */
  double factored_shift; /* the shift in them, or NaN if this run has made none */
  double *factored;      /* the entries of the Jacobian in them */
  SparseLU *sparse; /* or NULL, if they are nearly full */
  long is_dense;    /* whether the last ones are these two instead */
  double *factors;  /* [num_states][num_states] */
  long *pivots;     /* [num_states] */
} Run;

static inline bool has_stopped(const Run *run) { return run->ending != ENDING_DONE; }

/* Ends the run early. That is a result for Python to judge, and no error. */
static inline PetscErrorCode stop(Run *run, long ending) {
  run->ending = ending;
  return PETSC_SUCCESS;
}

/* Copies a vector of the length of y into an array. */
static inline PetscErrorCode copy_vector(const Run *run, Vec source, double *target) {
  const double *entries;

  PetscCall(VecGetArrayRead(source, &entries));
  memcpy(target, entries, run->size * sizeof(double));
  PetscCall(VecRestoreArrayRead(source, &entries));
  return PETSC_SUCCESS;
}

#endif
