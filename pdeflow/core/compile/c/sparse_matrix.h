/* Products with square matrices in compressed rows, which all share one pattern. */
#ifndef PDEFLOW_SPARSE_MATRIX_H
#define PDEFLOW_SPARSE_MATRIX_H

/* PatternStruct in loop/structs.py has the same members. */
typedef struct {
  long size;
  long num_entries;
  const int *row_starts; /* [size + 1] */
  const int *columns;    /* [entries] */
} Pattern;

/* y += alpha A x */
static inline void add_product(const Pattern *pattern, const double *matrix, double alpha,
                               const double *restrict x, double *restrict y) {
  for (long i = 0; i < pattern->size; i++) {
    double sum = 0;

    for (int e = pattern->row_starts[i]; e < pattern->row_starts[i + 1]; e++) {
      sum += matrix[e] * x[pattern->columns[e]];
    }
    y[i] += alpha * sum;
  }
}

/* y += alpha A^T x */
static inline void add_transposed_product(const Pattern *pattern, const double *matrix,
                                          double alpha, const double *restrict x,
                                          double *restrict y) {
  for (long i = 0; i < pattern->size; i++) {
    const double weight = alpha * x[i];

    for (int e = pattern->row_starts[i]; e < pattern->row_starts[i + 1]; e++) {
      y[pattern->columns[e]] += weight * matrix[e];
    }
  }
}

#endif
