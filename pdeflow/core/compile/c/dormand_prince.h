/* The explicit Runge-Kutta pair of the orders 5 and 4 of Dormand and Prince (1980).
 *
 * A step of the length h from y takes the rates
 *
 *     k_i = rates(t + STAGE_TIMES[i] h, y + h sum over j of STAGE_WEIGHTS[i][j] k_j).
 *
 * The last stage lies at the result, so its rate is the first of the next step. Within a step, y
 * has a polynomial of order 4. See Hairer, Norsett and Wanner (1993), Solving Ordinary Differential
 * Equations I, sections II.5 and II.6.
 */
#ifndef PDEFLOW_DORMAND_PRINCE_H
#define PDEFLOW_DORMAND_PRINCE_H

#include <stdbool.h>
#include <string.h>

#include "linear_algebra.h"
#include "rates.h"
#include "run.h"
#include "step_control.h"

#define NUM_STAGES 7
#define LAST_STAGE (NUM_STAGES - 1)
_Static_assert(NUM_STAGES <= NUM_KEPT, "the stages need more room");

/* The error is estimated as that of the lower order. */
#define ERROR_ORDER 4

/* The usual limits on the change of a step. */
#define EXPLICIT_SAFETY 0.9
#define EXPLICIT_MAX_GROWTH 10.0

static const double STAGE_TIMES[NUM_STAGES] = {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1};

static const double STAGE_WEIGHTS[NUM_STAGES][NUM_STAGES] = {
    {0},
    {1.0 / 5},
    {3.0 / 40, 9.0 / 40},
    {44.0 / 45, -56.0 / 15, 32.0 / 9},
    {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
    {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
    {35.0 / 384, 0, 500.0 / 1113, 125.0 / 192, -2187.0 / 6784, 11.0 / 84},
};

/* The weights of order 5 less those of order 4 */
static const double ERROR_WEIGHTS[NUM_STAGES] = {
    71.0 / 57600, 0, -71.0 / 16695, 71.0 / 1920, -17253.0 / 339200, 22.0 / 525, -1.0 / 40,
};

/* What the polynomial adds to the cubic that has y and its rate at both ends */
static const double QUARTIC_WEIGHTS[NUM_STAGES] = {
    -12715105075.0 / 11282082432,  0,
    87487479700.0 / 32700410799,   -10690763975.0 / 1880347072,
    701980252875.0 / 199316789632, -1453857185.0 / 822651844,
    69997945.0 / 29380423,
};

/* Sets `sum` to step times the weighted sum of the first few rates. */
static inline void sum_rates(const Run *run, const double *weights, int count, double step,
                             double *restrict sum) {
  const double *restrict rates = run->kept;
  const long size = run->size;

  for (long i = 0; i < size; i++) {
    double mean = 0;

    for (int j = 0; j < count; j++) mean += weights[j] * rates[j * size + i];
    sum[i] = step * mean;
  }
}

/* The same, added to y at the start of the step. The small terms are summed first. */
static inline void add_rates(const Run *run, const double *weights, int count, double step,
                             double *y) {
  sum_rates(run, weights, count, step, y);
  axpy(y, 1, run->step_start, run->size);
}

/* Forgets the last rate. */
static inline void explicit_restart(Run *run) { run->last_step = 0; }

/* Takes one accepted step, as bdf_step does. */
static bool explicit_step(Run *run, double end, double *y) {
  double *estimate = run->residual;

  if (run->last_step > 0) {
    memcpy(kept_vector(run, 0), kept_vector(run, LAST_STAGE), run->size * sizeof(double));
  } else {
    rates_at(run, run->time, run->step_start, kept_vector(run, 0));
  }
  for (int rejections = 0; rejections < MAX_REJECTIONS; rejections++) {
    const double next = next_time(run, end);
    const double step = next - run->time;

    if (!(step > 0)) return false;
#pragma GCC unroll 7 /* so that each sum has a fixed number of terms, and stays in registers */
    for (int i = 1; i < NUM_STAGES; i++) {
      add_rates(run, STAGE_WEIGHTS[i], i, step, y);
      rates_at(run, run->time + STAGE_TIMES[i] * step, y, kept_vector(run, i));
    }
    sum_rates(run, ERROR_WEIGHTS, NUM_STAGES, step, estimate);
    set_weights(run, y);

    const double error = weighted_norm(run, estimate, 0, estimate);
    run->next_step = step * step_factor(error, ERROR_ORDER, EXPLICIT_SAFETY, EXPLICIT_MAX_GROWTH);
    if (error <= 1) {
      run->last_step = step;
      run->time = next;
      return true;
    }
  }
  return false;
}

/* Computes y at a time in the last step. */
static void explicit_interpolate(const Run *run, double t, double *y) {
  const double rest = (run->time - t) / run->last_step;
  const double part = 1 - rest;
  double weights[NUM_STAGES];

  for (int j = 0; j < NUM_STAGES; j++) {
    const double chord = STAGE_WEIGHTS[LAST_STAGE][j];
    const double first_bend = (j == 0) - chord;
    const double last_bend = chord - (j == LAST_STAGE);
    const double bend = rest * first_bend + part * last_bend + part * rest * QUARTIC_WEIGHTS[j];

    weights[j] = part * (chord + rest * bend);
  }
  add_rates(run, weights, NUM_STAGES, run->last_step, y);
}

#endif
