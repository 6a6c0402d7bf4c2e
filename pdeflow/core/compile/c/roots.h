/* Finds the first time in the last step at which a guard leaves its side.
 *
 * The error control knows nothing of the guards, so one may leave its side and return within a
 * step. They are therefore scanned at the nodes of the step, and of its halves where they bend too
 * much to be trusted between those. Bisection then finds the root.
 */
#ifndef PDEFLOW_ROOTS_H
#define PDEFLOW_ROOTS_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "dense_output.h"
#include "events.h"
#include "rates.h"
#include "run.h"
#include "stepper.h"

/* The values of a guard at the nodes are trusted if they miss their chord by at most this part of
 * their least size, or of their change. */
#define MAX_BEND 0.1

/* A step is halved at most so often. Round-off is never straight, and costs the whole depth. */
#define MAX_SCAN_DEPTH 8

/* Two times, between which the first root lies. */
typedef struct {
  bool has_root;
  double low;
  double high;
} Bracket;

/* Puts the guards at a time in the last step into events->conditions. */
static PetscErrorCode sample_guards(Run *run, double t) {
  PetscCall(interpolate_step(run, t, run->events->sample));
  evaluate_conditions(run, t, run->events->sample);
  return PETSC_SUCCESS;
}

static inline bool any_has_left(const Events *events, const double *guards) {
  for (long k = 0; k < events->num_guards; k++) {
    if (has_left_side(events, k, guards[k])) return true;
  }
  return false;
}

/* Whether the values of a guard in events->scan show all its roots. */
static bool is_resolved(const Events *events, long guard) {
  const long stride = events->num_guards;
  const double *values = events->scan + guard;
  const double change = values[(NUM_NODES - 1) * stride] - values[0];
  double bend = 0;
  double least = INFINITY;

  for (int k = 0; k < NUM_NODES; k++) {
    bend = fmax(bend, fabs(values[k * stride] - values[0] - NODES[k] * change));
    least = fmin(least, fabs(values[k * stride]));
  }
  return !(bend > MAX_BEND * fmax(least, fabs(change)) && bend > events->bands[guard]);
}

static inline double node_time(double start, double end, int node) {
  return node == NUM_NODES - 1 ? end : start + NODES[node] * (end - start);
}

/* Brackets the first root in a part of the last step, if it has one. */
static PetscErrorCode scan(Run *run, double start, double end, int depth, Bracket *bracket) {
  Events *events = run->events;
  const long count = events->num_guards;
  bool are_resolved = true;

  for (int k = 0; k < NUM_NODES; k++) {
    PetscCall(sample_guards(run, node_time(start, end, k)));
    memcpy(events->scan + k * count, events->conditions, count * sizeof(double));
  }
  for (long g = 0; g < count; g++) are_resolved &= is_resolved(events, g);
  if (!are_resolved && depth < MAX_SCAN_DEPTH) {
    const double middle = (start + end) / 2;

    PetscCall(scan(run, start, middle, depth + 1, bracket));
    if (!bracket->has_root) PetscCall(scan(run, middle, end, depth + 1, bracket));
    return PETSC_SUCCESS;
  }

  for (int k = 1; k < NUM_NODES; k++) {
    const double *guards = events->scan + k * count;

    if (any_has_left(events, guards)) {
      *bracket = (Bracket){true, node_time(start, end, k - 1), node_time(start, end, k)};
      break;
    }
    for (long g = 0; g < count; g++) {
      if (fabs(guards[g]) > events->bands[g]) events->bands[g] = NO_BAND;
    }
  }
  return PETSC_SUCCESS;
}

/* Moves `*now` back to just beyond the first root in the last step, if there is one. */
static PetscErrorCode locate_root(Run *run, double before, double *now, bool *has_root) {
  const double resolution = DBL_EPSILON * fabs(*now);
  Bracket bracket = {false};

  PetscCall(scan(run, before, *now, 0, &bracket));
  *has_root = bracket.has_root;
  if (!bracket.has_root) return PETSC_SUCCESS;

  while (bracket.high - bracket.low > resolution) {
    const double middle = (bracket.low + bracket.high) / 2;

    PetscCall(sample_guards(run, middle));
    if (any_has_left(run->events, run->events->conditions)) {
      bracket.high = middle;
    } else {
      bracket.low = middle;
    }
  }
  *now = bracket.high;
  return PETSC_SUCCESS;
}

/* Whether a guard in events->conditions has left its side without ever coming out of its band. */
static bool has_relapsed(const Events *events) {
  for (long k = 0; k < events->num_guards; k++) {
    if (events->bands[k] != NO_BAND && has_left_side(events, k, events->conditions[k])) return true;
  }
  return false;
}

#endif
