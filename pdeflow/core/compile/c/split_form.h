/* A residual as residual.py splits it, which also has the formulas of its derivatives:
 *
 *     r(u) = sum over k of  f_k (A_k u + b_k)  +  n(u)
 */
#ifndef PDEFLOW_SPLIT_FORM_H
#define PDEFLOW_SPLIT_FORM_H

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

/* result += scale (A_k u + b_k). A state of NULL stands for zero. */
static inline void add_term(const SplitForm *form, long k, double scale, const double *state,
                            double *result) {
  const Pattern *pattern = form->pattern;

  axpy(result, scale, form->vectors + k * pattern->size, pattern->size);
  if (state && k < form->num_matrices) {
    add_product(pattern, form->matrices + k * pattern->num_entries, scale, state, result);
  }
}

/* result += r(u), for the state that is among the variables. NULL says that this is zero. */
static inline void add_residual(const SplitForm *form, const double *variables,
                                const double *state, double *result) {
  for (long k = 0; k < form->num_factors; k++) add_term(form, k, form->factors[k], state, result);
  assemble(form->remainder, variables, 1, result);
}

/* matrix += r_u, at the state that is among the variables. */
static inline void add_jacobian(const SplitForm *form, const double *variables, double *matrix) {
  const long num_entries = form->pattern->num_entries;

  for (long k = 0; k < form->num_matrices; k++) {
    axpy(matrix, form->factors[k], form->matrices + k * num_entries, num_entries);
  }
  assemble(form->jacobian, variables, 1, matrix);
}

/* Writes A_k u + b_k into `term`, unless the factor holds no unknown. Returns whether it did. */
static inline int term_with_unknowns(const SplitForm *form, long k, const double *state,
                                     double *term) {
  if (norm_1(factor_gradient(form, k), form->num_symbols) == 0) return 0;
  set_zero(term, form->pattern->size);
  add_term(form, k, 1, state, term);
  return 1;
}

#endif
