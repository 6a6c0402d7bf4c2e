/* What both schemes share: the norm of an error, and the length of the next step.
 *
 * The error of a step of the order k grows like its length to the power k + 1. A step is accepted
 * if that error is at most 1, in units of what the tolerances allow.
 */
#ifndef PDEFLOW_STEP_CONTROL_H
#define PDEFLOW_STEP_CONTROL_H

#include <math.h>

#include "run.h"

/* After a failure, the estimate of the error says little about a step that is shorter still. */
#define MIN_STEP_FACTOR 0.1

/* So many attempts at one step may fail. A first step may have to shrink by many decades. */
#define MAX_REJECTIONS 60

/* One of the vectors that a scheme keeps. */
static inline double *kept_vector(const Run *run, int index) {
  return run->kept + index * run->size;
}

/* Sets run->weights to the reciprocals of the errors that the entries of y may have. */
static inline void set_weights(Run *run, const double *restrict y) {
  const double *restrict absolute = run->absolute_tolerances;
  const double relative = run->relative_tolerance;
  double *restrict weights = run->weights;

  for (long i = 0; i < run->size; i++) weights[i] = 1 / (absolute[i] + relative * fabs(y[i]));
}

/* The root mean square of a + factor b, in units of the errors allowed. */
static inline double weighted_norm(const Run *run, const double *a, double factor,
                                   const double *b) {
  double sum = 0;

#pragma omp simd reduction(+ : sum)
  for (long i = 0; i < run->size; i++) {
    const double entry = (a[i] + factor * b[i]) * run->weights[i];

    sum += entry * entry;
  }
  return sqrt(sum / run->size);
}

/* The factor by which a step with this error should change. `safety` is below 1, so that few steps
 * fail. An error that is NaN counts as huge. */
static inline double step_factor(double error, int order, double safety, double max_growth) {
  const double factor = safety * pow(error, -1.0 / (order + 1));

  return fmin(fmax(factor, MIN_STEP_FACTOR), max_growth);
}

/* The time at which the next step ends. Two equal steps reach `end` rather than a long and a tiny
 * one, since a lag may need the polynomial of the last. */
static inline double next_time(const Run *run, double end) {
  const double step = fmin(run->next_step, run->longest_step);
  const double remaining = end - run->time;

  if (step >= remaining) return end;
  return run->time + fmin(step, remaining / 2);
}

#endif
