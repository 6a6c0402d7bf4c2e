/* The LU factorization of shift I + A, for a sparse A whose pattern is known in advance.
 *
 * The pivots are the diagonal entries, in an order that Python has chosen for little fill. The
 * shift of a time step usually makes that stable. Where it does not, the entries grow, and the
 * caller is told.
 */
#ifndef PDEFLOW_SPARSE_LU_H
#define PDEFLOW_SPARSE_LU_H

#include <math.h>
#include <stdbool.h>

#include "linear_algebra.h"

/* A diagonal entry that grows by this factor on the way has lost too many digits. Unlike the size
 * of a multiplier, that does not depend on the units of the unknowns. */
#define MAX_GROWTH 1e6

/* SparseLUStruct in run_struct.py has the same members. Rows and columns keep their own numbers. */
typedef struct {
  const long *order;      /* [n] the rows, in the order of their elimination */
  const long *row_starts; /* [n + 1] the first entry of each row */
  const long *columns;    /* of the entries, which within a row are in the order of elimination */
  const long *diagonal;   /* [n] the entry of each pivot; L is before it, and U behind it */
  const long *places;     /* for each entry of the Jacobian, its entry here */
  double *values;         /* A with zeros for the fill, and then the factors */
  double *row;            /* [n] work space */
} SparseLU;

/* Overwrites A with the factors of shift I + A. Returns whether they can be trusted. */
static inline bool sparse_factor(SparseLU *lu, double shift, long n) {
  double *row = lu->row;

  for (long position = 0; position < n; position++) {
    const long i = lu->order[position];
    const long first = lu->row_starts[i];
    const long end = lu->row_starts[i + 1];
    const double limit = MAX_GROWTH * (fabs(shift) + fabs(lu->values[lu->diagonal[i]]));

    for (long e = first; e < end; e++) row[lu->columns[e]] = lu->values[e];
    row[i] += shift;
    for (long e = first; e < lu->diagonal[i]; e++) {
      const long k = lu->columns[e];
      const double multiplier = row[k] / lu->values[lu->diagonal[k]];

      row[k] = multiplier;
      if (multiplier == 0) continue;
      for (long u = lu->diagonal[k] + 1; u < lu->row_starts[k + 1]; u++) {
        row[lu->columns[u]] -= multiplier * lu->values[u];
      }
      if (!(fabs(row[i]) <= limit)) return false;
    }
    if (row[i] == 0) return false;
    for (long e = first; e < end; e++) lu->values[e] = row[lu->columns[e]];
  }
  return true;
}

/* Overwrites the n by `columns` right-hand sides in `x` with the solutions. */
static inline void sparse_solve(const SparseLU *lu, long n, double *x, long columns) {
  for (long position = 0; position < n; position++) {
    const long i = lu->order[position];

    for (long e = lu->row_starts[i]; e < lu->diagonal[i]; e++) {
      axpy(x + i * columns, -lu->values[e], x + lu->columns[e] * columns, columns);
    }
  }
  for (long position = n - 1; position >= 0; position--) {
    const long i = lu->order[position];
    double *row = x + i * columns;

    for (long e = lu->diagonal[i] + 1; e < lu->row_starts[i + 1]; e++) {
      axpy(row, -lu->values[e], x + lu->columns[e] * columns, columns);
    }
    for (long j = 0; j < columns; j++) row[j] /= lu->values[lu->diagonal[i]];
  }
}

/* Like sparse_solve for one column, whose sums can stay in a register. */
static inline void sparse_solve_vector(const SparseLU *lu, long n, double *restrict x) {
  const long *columns = lu->columns;
  const double *values = lu->values;

  for (long position = 0; position < n; position++) {
    const long i = lu->order[position];
    double sum = x[i];

    for (long e = lu->row_starts[i]; e < lu->diagonal[i]; e++) sum -= values[e] * x[columns[e]];
    x[i] = sum;
  }
  for (long position = n - 1; position >= 0; position--) {
    const long i = lu->order[position];
    /* This division need not wait for the rows before, as one of the sum would. */
    const double inverse = 1 / values[lu->diagonal[i]];
    double sum = x[i];

    for (long e = lu->row_starts[i + 1] - 1; e > lu->diagonal[i]; e--) {
      sum -= values[e] * x[columns[e]];
    }
    x[i] = sum * inverse;
  }
}

/* Overwrites one right-hand side with the solution for the transposed matrix. */
static inline void sparse_solve_transposed(const SparseLU *lu, long n, double *x) {
  for (long position = 0; position < n; position++) {
    const long i = lu->order[position];

    x[i] /= lu->values[lu->diagonal[i]];
    for (long e = lu->diagonal[i] + 1; e < lu->row_starts[i + 1]; e++) {
      x[lu->columns[e]] -= lu->values[e] * x[i];
    }
  }
  for (long position = n - 1; position >= 0; position--) {
    const long i = lu->order[position];

    for (long e = lu->row_starts[i]; e < lu->diagonal[i]; e++) {
      x[lu->columns[e]] -= lu->values[e] * x[i];
    }
  }
}

#endif
