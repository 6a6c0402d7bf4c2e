/* The backward differentiation formulas of orders 1 to 5, with variable steps.
 *
 * The past is the polynomial through y at the last times t_0 > t_1 > ..., in Newton's form:
 *
 *     spans[j] = t_0 - t_j,    difference j = spans[1] ... spans[j] y[t_0, ..., t_j].
 *
 * A step of the order k extrapolates the differences up to k, which gives the prediction and its
 * velocity. With the spans of the new time, it then solves
 *
 *     predicted velocity + shift (y - prediction) = rates(y),    shift = sum of 1 / spans[1..k].
 *
 * y - prediction is the new difference k + 1, and estimates the error of the step. Its neighbours
 * do so for the neighbouring orders. See Hairer, Norsett and Wanner (1993), Solving Ordinary
 * Differential Equations I, section III.5.
 *
 * The length changes at every step, as a smooth function of the error. Codes that hold it for some
 * steps save factorizations, but their result jumps with the parameters, which stalls a fit.
 */
#ifndef PDEFLOW_BDF_H
#define PDEFLOW_BDF_H

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "linear_algebra.h"
#include "rates.h"
#include "run.h"
#include "stages.h"
#include "step_control.h"

/* Order 6 is stable for too few stiff problems. */
#define MAX_ORDER 5

/* The differences 0 to MAX_ORDER + 1 */
#define NUM_DIFFERENCES (MAX_ORDER + 2)
_Static_assert(NUM_DIFFERENCES <= NUM_KEPT, "the differences need more room");

/* The estimate of the error answers a change of the step only over several, so this is cautious. */
#define BDF_SAFETY 0.85

/* High orders are unstable if their steps grow fast. */
#define BDF_MAX_GROWTH 1.5

/* From this many failures at one step on, the past is no guide, and each lowers the order. */
#define REJECTIONS_AT_ORDER 2

typedef struct Bdf {
  int order;      /* of the next step */
  int last_order; /* of the last step, or zero after a restart */
  int streak;     /* how many of the last steps in a row had `order` */
  double spans[NUM_DIFFERENCES];
} Bdf;

/* The coefficients of one attempt at a step. */
typedef struct {
  double spans[NUM_DIFFERENCES];  /* from the new time */
  double scales[NUM_DIFFERENCES]; /* what turns each difference into its term at the new time */
} Attempt;

static inline double *difference(const Run *run, int index) { return kept_vector(run, index); }

/* Forgets the past. */
static inline void bdf_restart(Run *run) { *run->bdf = (Bdf){.order = 1}; }

/* Makes up a past for the first step: the tangent at its start, as far back as the step is long. */
static void begin_along_tangent(Run *run, double step) {
  double *tangent = difference(run, 1);

  memcpy(difference(run, 0), run->step_start, run->size * sizeof(double));
  rates_at(run, run->time, run->step_start, tangent);
  /* A rate may be undefined at the very start, as where a slope of sqrt(x) meets x = 0. */
  for (long i = 0; i < run->size; i++) {
    tangent[i] = fabs(tangent[i]) < HUGE_NORM ? step * tangent[i] : 0;
  }
  run->bdf->spans[1] = step;
}

/* Computes the coefficients, run->prediction, run->velocity and run->shift for a step. */
static void predict(Run *run, double step, Attempt *attempt) {
  const Bdf *bdf = run->bdf;
  const long size = run->size;
  double *restrict prediction = run->prediction;
  double *restrict velocity = run->velocity;
  const double *restrict past = run->kept;
  double weights[MAX_ORDER + 1] = {0};
  double velocity_weights[MAX_ORDER + 1] = {0};
  double shift = 0;

  attempt->spans[0] = 0;
  attempt->scales[0] = 1;
  for (int j = 1; j < NUM_DIFFERENCES; j++) {
    const double ratio = bdf->spans[j] > 0 ? (step + bdf->spans[j - 1]) / bdf->spans[j] : 0;

    attempt->spans[j] = step + bdf->spans[j - 1];
    attempt->scales[j] = attempt->scales[j - 1] * ratio;
  }

  for (int j = 1; j <= bdf->order; j++) {
    shift += 1 / attempt->spans[j];
    weights[j] = attempt->scales[j];
    velocity_weights[j] = shift * attempt->scales[j];
  }
  run->shift = shift;

  /* A fixed number of terms is faster, although those above the order have no weight. */
#pragma omp simd
  for (long i = 0; i < size; i++) {
    double change = 0;
    double rate = 0;

    for (int j = 1; j <= MAX_ORDER; j++) {
      change += weights[j] * past[j * size + i];
      rate += velocity_weights[j] * past[j * size + i];
    }
    prediction[i] = past[i] + change;
    velocity[i] = rate;
  }
}

/* The error of a step of some order, from the norm of the new difference above that order. For a
 * smooth y it is step / span of that. A step far shorter than those before hints at a kink, where
 * it is not so small, so it counts as at least what equal steps would give. */
static inline double step_error(const Attempt *attempt, int order, double norm) {
  const double share = attempt->spans[1] / attempt->spans[order + 1];

  return norm * fmax(share, 1.0 / (order + 1));
}

static inline double bdf_step_factor(double error, int order) {
  return step_factor(error, order, BDF_SAFETY, BDF_MAX_GROWTH);
}

/* Chooses the order and the length of the next step, before the differences are updated. An order
 * is worth its while as long as the differences decrease up to it. */
static void plan_next_step(Run *run, const Attempt *attempt, const double *correction,
                           double norm) {
  Bdf *bdf = run->bdf;
  const int order = bdf->order;

  bdf->last_order = order;
  bdf->streak++;
  /* Until then, the differences still show the last change of the order. */
  if (bdf->streak > order) {
    const double *scales = attempt->scales;
    double below = INFINITY;
    double above = INFINITY;

    if (order > 1) below = weighted_norm(run, correction, scales[order], difference(run, order));
    if (order < MAX_ORDER) {
      above = weighted_norm(run, correction, -scales[order + 1], difference(run, order + 1));
    }
    if (below < norm) {
      bdf->order--;
      norm = below;
    } else if (above < norm) {
      bdf->order++;
      norm = above;
    }
  }
  if (bdf->order != order) bdf->streak = 0;

  const double error = step_error(attempt, bdf->order, norm);
  run->next_step = attempt->spans[1] * bdf_step_factor(error, bdf->order);
}

/* Makes y, which is the prediction plus a correction, the newest point of the past. */
static void update_past(Run *run, const Attempt *attempt, const double *y,
                        const double *correction) {
  const int order = run->bdf->last_order;
  const long size = run->size;

  memcpy(difference(run, order + 1), correction, size * sizeof(double));
  for (int j = order; j > 0; j--) {
    double *restrict own = difference(run, j);
    const double *restrict higher = difference(run, j + 1);
    const double scale = attempt->scales[j];

    for (long i = 0; i < size; i++) own[i] = scale * own[i] + higher[i];
  }
  memcpy(difference(run, 0), y, size * sizeof(double));
  memcpy(run->bdf->spans, attempt->spans, sizeof(attempt->spans));
}

/* Takes one accepted step toward `end`, from run->step_start at run->time, and advances that time.
 * Returns whether it has found one. Then y holds its result, and otherwise nothing of use. */
static bool bdf_step(Run *run, double end, double *y) {
  Bdf *bdf = run->bdf;
  double *correction = run->residual;

  for (int rejections = 1; rejections <= MAX_REJECTIONS; rejections++) {
    Attempt attempt;
    double error = INFINITY;

    run->stage_time = next_time(run, end);
    const double step = run->stage_time - run->time;
    if (!(step > 0)) return false;

    if (bdf->last_order == 0) begin_along_tangent(run, step);
    predict(run, step, &attempt);
    memcpy(y, run->prediction, run->size * sizeof(double));
    if (solve_stage(run, y)) {
      for (long i = 0; i < run->size; i++) correction[i] = y[i] - run->prediction[i];
      set_weights(run, y);
      const double norm = weighted_norm(run, correction, 0, correction);

      error = step_error(&attempt, bdf->order, norm);
      if (error <= 1) {
        plan_next_step(run, &attempt, correction, norm);
        update_past(run, &attempt, y, correction);
        run->time = run->stage_time;
        return true;
      }
    }
    run->next_step = step * bdf_step_factor(error, bdf->order);
    if (rejections >= REJECTIONS_AT_ORDER && bdf->order > 1) {
      bdf->order--;
      bdf->streak = 0;
    }
  }
  return false;
}

/* Computes y at a time in the last step, from the polynomial of that step. */
static void bdf_interpolate(const Run *run, double t, double *y) {
  const Bdf *bdf = run->bdf;
  double scale = 1;

  memcpy(y, difference(run, 0), run->size * sizeof(double));
  for (int j = 1; j <= bdf->last_order; j++) {
    scale *= (t - run->time + bdf->spans[j - 1]) / bdf->spans[j];
    axpy(y, scale, difference(run, j), run->size);
  }
}

#endif
