/* The callbacks through which a PETSc TS takes explicit and implicit stages.
 *
 * An explicit stage needs only the rates. For an implicit one, a shell SNES calls stages.h in place
 * of PETSc's Newton method, which would factor a matrix of the size of y.
 */
#ifndef PDEFLOW_TS_CALLBACKS_H
#define PDEFLOW_TS_CALLBACKS_H

#include <string.h>

#include "rates.h"
#include "run.h"
#include "stages.h"

/* ---- Explicit stages ---- */

static PetscErrorCode rhs_function(TS ts, double t, Vec Y, Vec F, void *context) {
  Run *run = context;
  const double *y;
  double *rates;

  PetscCall(VecGetArrayRead(Y, &y));
  PetscCall(VecGetArray(F, &rates));
  rates_at(run, t, y, rates);

  /* PETSc stops at a NaN, but it rejects a step with a huge error and tries a shorter one. */
  if (!is_bounded(rates, run->size)) {
    for (long i = 0; i < run->size; i++) rates[i] = HUGE_NORM;
  }
  PetscCall(VecRestoreArrayRead(Y, &y));
  PetscCall(VecRestoreArray(F, &rates));
  return PETSC_SUCCESS;
}

/* Resets y before the first stage of each attempt at a step. PETSc undoes a rejected explicit step
 * by subtracting it, and after a wild step that leaves nothing of y but round-off. */
static PetscErrorCode restore_step_start(TS ts, double stage_time) {
  Run *run;
  double *y;

  PetscCall(TSGetApplicationContext(ts, &run));
  if (stage_time != run->time) return PETSC_SUCCESS;

  PetscCall(VecGetArray(run->solution, &y));
  memcpy(y, run->step_start, run->size * sizeof(double));
  PetscCall(VecRestoreArray(run->solution, &y));
  return PETSC_SUCCESS;
}

/* ---- Implicit stages ---- */

/* The IFunction and the IJacobian compute nothing. They are the way to learn a stage's time,
 * velocity and shift from the TS, whatever its scheme is. */
static PetscErrorCode capture_velocity(TS ts, double t, Vec Y, Vec Ydot, Vec F, void *context) {
  Run *run = context;

  run->stage_time = t;
  PetscCall(copy_vector(run, Ydot, run->velocity));
  return PETSC_SUCCESS;
}

static PetscErrorCode capture_shift(TS ts, double t, Vec Y, Vec Ydot, double shift, Mat A, Mat B,
                                    void *context) {
  Run *run = context;

  run->shift = shift;
  return PETSC_SUCCESS;
}

/* The solve of the shell SNES. Y holds the first guess on entry. */
static PetscErrorCode solve_shell(SNES snes, Vec Y) {
  Run *run;
  double *y;

  PetscCall(SNESShellGetContext(snes, &run));
  /* These two calls reach capture_velocity and capture_shift. */
  PetscCall(SNESTSFormFunction(snes, Y, run->work, run->ts));
  PetscCall(SNESTSFormJacobian(snes, Y, run->matrix, run->matrix, run->ts));

  PetscCall(VecGetArray(Y, &y));
  if (!solve_stage(run, y)) PetscCall(SNESSetConvergedReason(snes, SNES_DIVERGED_MAX_IT));
  PetscCall(VecRestoreArray(Y, &y));
  return PETSC_SUCCESS;
}

#endif
