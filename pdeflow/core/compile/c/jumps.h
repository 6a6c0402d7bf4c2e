/* The events that fire at one instant, each of which may set off others.
 *
 * An event at the time s sets x to J(x, t; p), and so makes the sensitivities
 *
 *     S(after) = J_x S + J_p + (J_x f(before) + J_t - f(after)) ds/dp.
 *
 * For an event with a trigger, ds/dp is that of the guard which has made it true; see sides.h.
 */
#ifndef PDEFLOW_JUMPS_H
#define PDEFLOW_JUMPS_H

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "events.h"
#include "linear_algebra.h"
#include "rates.h"
#include "run.h"
#include "sides.h"

/* An event that fires again within this part of the time would do so without end. */
#define MIN_RELATIVE_PAUSE 1e-11

/* An event may leave a guard on its root, as a bounce does. So that the guard is seen to come out
 * of its band before it returns, the next step is this part of the pause before the event. */
#define STEP_AFTER_JUMP 1e-3

/* Applies the assignments of an event, all of which see the state before it. */
static void fire(Run *run, long event, double t, const double *slopes, double *y) {
  Events *events = run->events;
  const long columns = run->num_columns;
  const long first = events->first_assignments[event];
  const long end = events->first_assignments[event + 1];
  double *S = y + run->num_states;
  double guards[events->num_guards + 1]; /* an array must have an entry */

  evaluate_conditions(run, t, y);
  memcpy(guards, events->conditions, events->num_guards * sizeof(double));
  keep_flow(run, t, y);
  evaluate_jumps(run, t, t, y);
  for (long a = first; a < end; a++) {
    differentiate_row(run, events->num_guards + a, y, events->sample + (a - first) * columns);
    events->flow[events->targets[a]] = row_rate(run, events->num_guards + a);
  }
  for (long a = first; a < end; a++) {
    y[events->targets[a]] = events->jumps[events->num_guards + a];
    copy_slopes(run, S + events->targets[a] * columns, events->sample + (a - first) * columns);
  }
  add_saltation(run, t, slopes, y);

  /* A value that the event has set is exact, however close to the root it is. */
  evaluate_conditions(run, t, y);
  for (long k = 0; k < events->num_guards; k++) {
    if (events->conditions[k] != guards[k]) events->bands[k] = NO_BAND;
  }
  copy_slopes(run, events->cause_slopes, slopes);
  if (t - events->last_jump > MIN_RELATIVE_PAUSE * fabs(t)) events->calm = t - events->last_jump;
  events->last_jump = t;
  events->culprit = event;
}

static inline long first_pending(const Events *events) {
  long event = 0;

  while (event < events->num_events && !events->is_pending[event]) event++;
  return event;
}

/* Changes sides and fires events until nothing more happens at this instant. `is_located` says that
 * the time loop has found a root here. */
static void settle(Run *run, double t, double *y, bool is_located) {
  Events *events = run->events;
  bool has_jumped = events->last_jump == t;

  catch_up(run, t, y, is_located);
  while (first_pending(events) < events->num_events || has_jumped) {
    const long event = first_pending(events);

    if (event == events->num_events) {
      has_jumped = false;
      if (turn_back(run, t, y)) catch_up(run, t, y, false);
      continue;
    }
    if (t - events->last_fired[event] <= MIN_RELATIVE_PAUSE * fabs(t)) {
      events->culprit = event;
      stop(run, ENDING_ACCUMULATION);
      return;
    }
    events->last_fired[event] = t;
    events->is_pending[event] = false;
    fire(run, event, t, events->event_slopes + event * run->num_columns, y);
    catch_up(run, t, y, false);
    has_jumped = true;
  }
  prepare_restart(run, t, y);
}

/* Takes the sides and the triggers as they are at the initial time itself, where t > 0 is false. */
static void begin_events(Run *run, const double *y) {
  Events *events = run->events;
  const double t = run->edges[0];
  bool has_changed = true;

  for (long k = 0; k < events->num_guards; k++) {
    events->sides[k] = 0;
    events->bands[k] = NO_BAND;
  }
  while (has_changed) {
    has_changed = false;
    evaluate_as_of(run, events->condition_kernel, t, t, y, events->conditions,
                   num_conditions(events));
    for (long k = 0; k < events->num_guards; k++) {
      has_changed |= has_left_side(events, k, events->conditions[k]);
      events->sides[k] = side_of(events->conditions[k]);
    }
  }
  for (long v = 0; v < events->num_events; v++) {
    events->is_true[v] = events->conditions[events->num_guards + v] != 0;
    events->is_pending[v] = events->is_true[v] && events->fires_initially[v];
    events->last_fired[v] = -INFINITY;
  }
  memset(events->event_slopes, 0, events->num_events * run->num_columns * sizeof(double));
  events->next_due = 0;
  events->last_jump = -INFINITY;
  events->trapped_at = NAN;
}

/* Fires the events that are due at the start of the current segment, and then all that follows. */
static void enter_segment(Run *run, double *y) {
  Events *events = run->events;
  const long width = run->num_parameters;
  const double t = run->edges[run->segment];

  if (run->segment == 0) begin_events(run, y);
  memset(events->cause_slopes, 0, width * sizeof(double));
  if (run->edge_slopes) {
    copy_slopes(run, events->cause_slopes, run->edge_slopes + run->segment * width);
  }
  for (; events->next_due < events->num_due; events->next_due++) {
    const long due = events->next_due;

    if (events->due_segments[due] != run->segment) break;
    fire(run, events->due_events[due], t, events->due_slopes + due * width, y);
    catch_up(run, t, y, false);
  }
  settle(run, t, y, false);
}

/* The first step from a restart, which would otherwise be `step`. */
static inline double step_after_jump(const Run *run, double t, double step) {
  const Events *events = run->events;

  if (!events->num_guards || t != events->last_jump) return step;
  return fmin(step, STEP_AFTER_JUMP * fmin(events->calm, run->edges[run->num_segments]));
}

#endif
