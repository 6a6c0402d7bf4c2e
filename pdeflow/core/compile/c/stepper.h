/* What the time loop asks of a scheme.
 *
 * A step of a PETSc TS costs a few microseconds beside its stages, which is several times the work
 * of a small model. So a run has one only if the user has options for it, and otherwise takes the
 * steps of dormand_prince.h or bdf.h.
 */
#ifndef PDEFLOW_STEPPER_H
#define PDEFLOW_STEPPER_H

#include <math.h>
#include <stdbool.h>

#include "bdf.h"
#include "dormand_prince.h"
#include "events.h"
#include "run.h"

/* The length that the scheme would give its next step. */
static PetscErrorCode proposed_step(const Run *run, double *step) {
  if (run->ts) return TSGetTimeStep(run->ts, step);
  *step = run->next_step;
  return PETSC_SUCCESS;
}

/* Makes the scheme forget its earlier stages and steps, and go on from run->time toward `end`. */
static PetscErrorCode restart_scheme(Run *run, double step, double end) {
  if (!run->ts) {
    run->next_step = step;
    explicit_restart(run);
    bdf_restart(run);
    return PETSC_SUCCESS;
  }
  PetscCall(TSSetTimeStep(run->ts, step));
  /* PETSc reads the times -1, -2 and -3 as codes such as PETSC_DETERMINE. */
  PetscCall(TSSetMaxTime(run->ts, end < 0 ? nextafter(end, 0) : end));
  PetscCall(TSSetTime(run->ts, run->time));
  PetscCall(TSRestartStep(run->ts));
  return PETSC_SUCCESS;
}

static PetscErrorCode step_with_ts(Run *run) {
  int reason;

  PetscCall(TSSetConvergedReason(run->ts, TS_CONVERGED_ITERATING));
  /* PETSc raises an error if the estimate of a step's error is not finite. Like a step that fails,
   * that is a property of these parameter values, from which a fit must be able to go on. */
  if (TSStep(run->ts) != PETSC_SUCCESS) return stop(run, ENDING_ESCAPED);
  PetscCall(TSGetConvergedReason(run->ts, &reason));
  if (reason < 0) return stop(run, ENDING_ESCAPED);
  return TSGetTime(run->ts, &run->time);
}

/* Advances run->solution and run->time by one accepted step, or ends the run as escaped. */
static PetscErrorCode step_scheme(Run *run, double end) {
  double *y;

  PetscCall(copy_vector(run, run->solution, run->step_start));
  if (run->ts) return step_with_ts(run);

  PetscCall(VecGetArray(run->solution, &y));
  const bool has_stepped = run->is_implicit ? bdf_step(run, end, y) : explicit_step(run, end, y);
  PetscCall(VecRestoreArray(run->solution, &y));
  return has_stepped ? PETSC_SUCCESS : stop(run, ENDING_ESCAPED);
}

/* Computes y at a time in the last step. The run ends as escaped if the TS cannot do that. */
static PetscErrorCode interpolate_step(Run *run, double t, double *y) {
  /* The step may have stopped short of an edge by round-off, and a TS refuses to extrapolate. */
  const double reached = fmin(t, run->time);

  if (run->ts) {
    if (TSInterpolate(run->ts, reached, run->work)) return stop(run, ENDING_ESCAPED);
    PetscCall(copy_vector(run, run->work, y));
  } else if (run->is_implicit) {
    bdf_interpolate(run, reached, y);
  } else {
    explicit_interpolate(run, reached, y);
  }
  if (run->events) restore_anchored(run->events, y, run->num_states);
  return PETSC_SUCCESS;
}

#endif
