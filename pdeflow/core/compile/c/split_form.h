/* A residual as residual.py splits it, which also has the formulas of its derivatives:
 *
 *     r(u) = sum over k of  f_k (A_k u + b_k)  +  n(u)
 */
#ifndef PDEFLOW_SPLIT_FORM_H
#define PDEFLOW_SPLIT_FORM_H

#include <stdbool.h>
#include <string.h>

#include "integral.h"
#include "linear_algebra.h"
#include "sparse_matrix.h"

/* SplitFormStruct in loop/structs.py has the same members. */
typedef struct {
  const Pattern *pattern;
  long num_factors;
  long num_matrices; /* the first factors have one */
  long num_symbols;  /* by which the factors are differentiated */
  Kernel factor_kernel;
  double *factors;           /* [factors] the f_k, then [factors][symbols] their gradients */
  const double *matrices;    /* [matrices][entries] */
  const double *vectors;     /* [factors][size] */
  const Integral *remainder; /* n */
  const Integral *jacobian;  /* n_u */
  const Integral *tangent;   /* n_p dp */
  const Integral *gradient;  /* n_p^T w */
  const Integral *unsplit;   /* r as the user wrote it */
} SplitForm;

static inline void set_zero(double *x, long count) { memset(x, 0, count * sizeof(double)); }

static inline void copy(double *to, const double *from, long count) {
  memcpy(to, from, count * sizeof(double));
}

static inline double dot(const double *x, const double *y, long count) {
  double sum = 0;

#pragma omp simd reduction(+ : sum)
  for (long i = 0; i < count; i++) sum += x[i] * y[i];
  return sum;
}

/* Computes the factors and their gradients. The variables begin with the kernel's symbols. */
static inline void update_factors(const SplitForm *form, const double *variables) {
  const double no_locals[SPARE_SLOT] = {0};

  set_zero(form->factors, form->num_factors * (1 + form->num_symbols) + SPARE_SLOT);
  call_kernel(form->factor_kernel, no_locals, variables, form->factors);
}

static inline const double *factor_gradient(const SplitForm *form, long k) {
  return form->factors + form->num_factors + k * form->num_symbols;
}

/* matrix += sum over k of f_k A_k */
static inline void add_matrices(const SplitForm *form, double *matrix) {
  const long num_entries = form->pattern->num_entries;

  for (long k = 0; k < form->num_matrices; k++) {
    axpy(matrix, form->factors[k], form->matrices + k * num_entries, num_entries);
  }
}

/* result += all that the matrices leave of r(u), for the state that is among the variables. */
static inline void add_vectors_and_remainder(const SplitForm *form, const double *variables,
                                             double *result) {
  const long size = form->pattern->size;

  for (long k = 0; k < form->num_factors; k++) {
    axpy(result, form->factors[k], form->vectors + k * size, size);
  }
  assemble(form->remainder, variables, 1, result);
}

/* Writes A_k u + b_k into `term`, unless the factor holds no unknown. Returns whether it did. */
static inline bool term_with_unknowns(const SplitForm *form, long k, const double *state,
                                      double *term) {
  const Pattern *pattern = form->pattern;

  if (norm_1(factor_gradient(form, k), form->num_symbols) == 0) return false;
  copy(term, form->vectors + k * pattern->size, pattern->size);
  if (k < form->num_matrices) {
    add_product(pattern, form->matrices + k * pattern->num_entries, 1, state, term);
  }
  return true;
}

#endif
