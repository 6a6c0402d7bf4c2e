/* How guards change their sides, and what that does to the sensitivities.
 *
 * The time s of a change may depend on the parameters. At the root of a guard g,
 *
 *     ds/dp = -(g_x S + g_p) / (g_x f + g_t).
 *
 * The state at that moving time has the derivative S + f ds/dp. So where f changes,
 *
 *     S(after) = S + (f(before) - f(after)) ds/dp.
 *
 * A guard that a jump throws across its root takes the ds/dp of that jump.
 */
#ifndef PDEFLOW_SIDES_H
#define PDEFLOW_SIDES_H

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "events.h"
#include "linear_algebra.h"
#include "rates.h"
#include "run.h"

/* A guard whose own rate has brought it from zero within so many edge margins has just passed a
 * root. Any other that has left its side was thrown across by a jump. */
#define ROOT_MARGINS 16

/* The round-off of a state after a restart, as a part of it. The first steps of an implicit scheme
 * make that far more than one unit in the last place. */
#define STATE_ROUND_OFF 1e-12

/* A state with less than this part of its size a step earlier is passing through zero. */
#define MIN_THRESHOLD 1e-6

static inline void copy_slopes(const Run *run, double *target, const double *source) {
  memcpy(target, source, run->num_columns * sizeof(double));
}

/* Keeps f in events->flow. */
static void keep_flow(Run *run, double t, const double *y) {
  evaluate_function(run, t, y);
  memcpy(run->events->flow, run->values, run->num_states * sizeof(double));
}

/* Adds (flow - f) ds/dp to the sensitivities. The difference comes first, since ds/dp is huge where
 * a guard crosses slowly, and f may not change there at all. */
static void add_saltation(Run *run, double t, const double *slopes, double *y) {
  const long columns = run->num_columns;
  double *S = y + run->num_states;

  /* f may be undefined where nothing moves, as just before an event that prevents that. */
  if (norm_1(slopes, columns) == 0) return;
  evaluate_function(run, t, y);
  for (long i = 0; i < run->num_states; i++) {
    axpy(S + i * columns, run->events->flow[i] - run->values[i], slopes, columns);
  }
}

/* ---- The jump kernel ---- */

static inline long num_jump_rows(const Events *events) {
  return events->num_guards + events->num_assignments;
}

static inline long time_column(const Run *run) {
  return run->num_states + run->num_active + run->num_lags;
}

/* Evaluates the jump kernel, which sees the time `seen`, and f. */
static void evaluate_jumps(Run *run, double t, double seen, const double *y) {
  Events *events = run->events;
  const long rows = num_jump_rows(events);

  evaluate_as_of(run, events->jump_kernel, t, seen, y, events->jumps,
                 rows + events->row_starts[rows]);
  evaluate_function(run, t, y);
}

/* The rate at which a row of the jump kernel changes along the trajectory. */
static double row_rate(const Run *run, long row) {
  const Events *events = run->events;
  const double *entries = events->jumps + num_jump_rows(events);
  const long first_lag = run->num_states + run->num_active;
  double rate = 0;

  for (long e = events->row_starts[row]; e < events->row_starts[row + 1]; e++) {
    const long column = events->columns[e];

    if (column < run->num_states) {
      rate += entries[e] * run->values[column];
    } else if (column == time_column(run)) {
      rate += entries[e];
    } else if (column >= first_lag) {
      rate += entries[e] * run->lag_rates[column - first_lag];
    }
  }
  return rate;
}

/* Computes the derivative by p of a row of the jump kernel, at a fixed time. */
static void differentiate_row(const Run *run, long row, const double *y, double *derivative) {
  const Events *events = run->events;
  const double *entries = events->jumps + num_jump_rows(events);
  const long columns = run->num_columns;

  if (!columns) return;
  memset(derivative, 0, columns * sizeof(double));
  for (long e = events->row_starts[row]; e < events->row_starts[row + 1]; e++) {
    if (events->columns[e] == time_column(run)) continue;
    add_chain_term(run, events->columns[e], entries[e], y + run->num_states, derivative);
  }
}

/* ---- Guards ---- */

/* What the round-off of the states makes of a guard, after evaluate_jumps. */
static double guard_round_off(const Run *run, long guard, const double *y) {
  const Events *events = run->events;
  const double *entries = events->jumps + num_jump_rows(events);
  double terms = 0;

  for (long e = events->row_starts[guard]; e < events->row_starts[guard + 1]; e++) {
    if (events->columns[e] < run->num_states) terms += fabs(entries[e] * y[events->columns[e]]);
  }
  return isfinite(terms) ? STATE_ROUND_OFF * terms : 0;
}

/* Notes the sizes of the states at the root of a guard, which their tolerances must resolve. */
static void note_thresholds(Run *run, long guard, const double *y) {
  const Events *events = run->events;

  for (long e = events->row_starts[guard]; e < events->row_starts[guard + 1]; e++) {
    const long i = events->columns[e];

    if (i < run->num_states && fabs(y[i]) > MIN_THRESHOLD * fabs(run->step_start[i])) {
      run->threshold[i] = fmin(run->threshold[i], fabs(y[i]));
    }
  }
}

/* Finds the slopes of the time at which a guard has left its side. Returns whether it has passed
 * through its root, which is certain if `is_located`. */
static bool find_guard_slopes(Run *run, long guard, const double *y, bool is_located) {
  Events *events = run->events;
  const long columns = run->num_columns;
  const double rate = row_rate(run, guard);
  const double reach = ROOT_MARGINS * edge_margin(run) * fabs(rate);
  double *slopes = events->guard_slopes + guard * columns;

  if (!is_located && !(fabs(events->jumps[guard]) < reach)) {
    copy_slopes(run, slopes, events->cause_slopes);
    return false;
  }
  differentiate_row(run, guard, y, slopes);
  /* A root without a rate, as where a state begins to leave zero, gets the slope zero. */
  for (long j = 0; j < columns; j++) slopes[j] = isnormal(rate) ? -slopes[j] / rate : 0;
  return true;
}

/* Puts some guards on new sides, one by one, since each may have slopes of its own. An event whose
 * trigger is true in the end becomes pending, with the slopes of the guard that made it so. */
static void change_sides(Run *run, double t, const bool *is_changed, const double *sides,
                         double *y) {
  Events *events = run->events;
  const long columns = run->num_columns;
  const double *triggers = events->conditions + events->num_guards;

  for (long k = 0; k < events->num_guards; k++) {
    const double *slopes = events->guard_slopes + k * columns;

    if (!is_changed[k]) continue;
    evaluate_conditions(run, t, y);
    for (long v = 0; v < events->num_events; v++) {
      const bool may_be_set_off = !triggers[v] && !events->is_pending[v];

      if (may_be_set_off) copy_slopes(run, events->event_slopes + v * columns, slopes);
    }
    keep_flow(run, t, y);
    events->sides[k] = sides[k];
    add_saltation(run, t, slopes, y);
    copy_slopes(run, events->cause_slopes, slopes);
  }
}

/* Makes the events pending whose triggers have become true. */
static void read_triggers(Run *run, double t, const double *y) {
  Events *events = run->events;
  const double *triggers = events->conditions + events->num_guards;

  evaluate_conditions(run, t, y);
  for (long v = 0; v < events->num_events; v++) {
    events->is_pending[v] |= triggers[v] && !events->is_true[v];
    events->is_true[v] = triggers[v] != 0;
  }
}

/* Like change_sides, but those that pass a root go through the side zero, on which alone a trigger
 * that is an equality holds. */
static void cross(Run *run, double t, const bool *is_changed, const bool *has_root,
                  const double *sides, double *y) {
  const Events *events = run->events;
  const long count = events->num_guards;
  bool passes_zero[count];
  double first_sides[count];

  for (long k = 0; k < count; k++) {
    passes_zero[k] = has_root[k] && events->num_events && sides[k] * events->sides[k] < 0;
    first_sides[k] = passes_zero[k] ? 0 : sides[k];
  }
  change_sides(run, t, is_changed, first_sides, y);
  read_triggers(run, t, y);
  change_sides(run, t, passes_zero, sides, y);
}

/* Puts every guard on its present side. Returns whether any has changed. */
static bool update_sides(Run *run, double t, double *y, bool is_located) {
  Events *events = run->events;
  const long count = events->num_guards;
  bool has_left[count + 1]; /* an array must have an entry */
  bool has_root[count + 1];
  double sides[count + 1];
  bool any_has_left = false;

  evaluate_conditions(run, t, y);
  for (long k = 0; k < count; k++) {
    has_left[k] = has_left_side(events, k, events->conditions[k]);
    sides[k] = side_of(events->conditions[k]);
    any_has_left |= has_left[k];
  }
  if (!any_has_left) return false;

  /* All slopes are found first, since a change of f may take the rate of another guard away. */
  evaluate_jumps(run, t, inside_segment(run, t), y);
  for (long k = 0; k < count; k++) {
    has_root[k] = has_left[k] && find_guard_slopes(run, k, y, is_located);
    if (has_left[k]) events->bands[k] = NO_BAND;
    if (has_root[k]) events->bands[k] = fabs(events->jumps[k]) + guard_round_off(run, k, y);
    if (has_root[k] && is_located) note_thresholds(run, k, y);
  }
  cross(run, t, has_left, has_root, sides, y);
  return true;
}

/* Changes sides until all are right, and reads the triggers. */
static void catch_up(Run *run, double t, double *y, bool is_located) {
  Events *events = run->events;
  const long columns = run->num_columns;

  for (long v = 0; v < events->num_events; v++) {
    if (events->is_pending[v]) continue;
    copy_slopes(run, events->event_slopes + v * columns, events->cause_slopes);
  }
  /* A guard may hold the sides of others, but never in a circle. So this ends. */
  while (update_sides(run, t, y, is_located)) is_located = false;
  read_triggers(run, t, y);
}

/* Puts a guard back on its old side if an event has left it on its root and turned it round. It may
 * never come out of its band again, as after the last bounces of a ball. Returns whether any is. */
static bool turn_back(Run *run, double t, double *y) {
  Events *events = run->events;
  const long count = events->num_guards;
  const long columns = run->num_columns;
  bool is_turned[count + 1]; /* an array must have an entry */
  double sides[count + 1];
  bool any_is_turned = false;

  evaluate_jumps(run, t, inside_segment(run, t), y);
  for (long k = 0; k < count; k++) {
    sides[k] = side_of(row_rate(run, k));
    is_turned[k] = fabs(events->jumps[k]) <= events->bands[k] && sides[k] * events->sides[k] < 0;
    if (is_turned[k]) copy_slopes(run, events->guard_slopes + k * columns, events->cause_slopes);
    any_is_turned |= is_turned[k];
  }
  if (any_is_turned) cross(run, t, is_turned, is_turned, sides, y);
  return any_is_turned;
}

/* Gives a band to each guard that is on its root, and anchors all states. */
static void prepare_restart(Run *run, double t, const double *y) {
  Events *events = run->events;

  if (events->num_guards) evaluate_jumps(run, t, inside_segment(run, t), y);
  for (long k = 0; k < events->num_guards; k++) {
    const double round_off = guard_round_off(run, k, y);

    if (fabs(events->jumps[k]) <= round_off) events->bands[k] = fmax(events->bands[k], round_off);
  }
  memcpy(events->anchors, y, run->num_states * sizeof(double));
}

#endif
