/* Integrates an ODE, its forward sensitivities or its adjoint.
 *
 * The equation is
 *
 *     dx/dt = f(x, t; c),
 *
 * where f and its derivatives are FFCx kernels, and the first of the constants c are parameters p.
 * The time is divided into segments, in each of which c is fixed and f is smooth. The scheme
 * restarts at every edge between two segments. It integrates one of three vectors y:
 *
 *     MODE_STATE      y = x
 *     MODE_FORWARD    y = (x, S),              dS/dt = f_x S + f_p
 *     MODE_ADJOINT    y = (lambda, gradient),  -d lambda/dt = f_x^T lambda,
 *                                              -d gradient/dt = f_p^T lambda
 *
 * The sensitivities S = dx/dp jump at an edge whose time depends on the parameters:
 *
 *     S(after) = S(before) + (f(before) - f(after)) d edge/dp.
 *
 * The adjoint of J = sum of seeds[k] . x(t[k]) runs backward along the dense output of an earlier
 * run, and jumps by seeds[k] at each t[k]. At the initial time, lambda is dJ/dx there, and the
 * gradient is dJ/dp for a fixed initial state. See Cao, Li, Petzold and Serban (2003).
 *
 * A step also ends where a guard changes its sign, which events.h explains.
 *
 * This file has the time loop, stepper.h the schemes, rates.h the right-hand sides, columns.h the
 * layout of S, roots.h the search for the roots of guards, sides.h what happens there, and jumps.h
 * the events. Python calls integrate for each trajectory, and before all of them attach_explicit or
 * attach_implicit if the run has a TS.
 */
#include <float.h>
#include <math.h>
#include <stdbool.h>

#include "columns.h"
#include "dense_output.h"
#include "jumps.h"
#include "linear_algebra.h"
#include "rates.h"
#include "roots.h"
#include "run.h"
#include "stepper.h"
#include "ts_callbacks.h"

/* A trajectory with a larger norm has escaped. This is far enough below HUGE_NORM that a stage
 * need not fail first. */
#define ESCAPE_SIZE 1e60

/* A state that grows to this multiple of its least size has rebounded from a trough. */
#define REBOUND_FACTOR 1e3

/* A step or a segment shorter than this part of the time is little more than its round-off. */
#define MIN_RELATIVE_STEP 1e-13

/* A few such steps may be needed after an edge. More of them in a row mean a singularity. */
#define MAX_TINY_STEPS 20

/* A step that ends this close to an edge, relative to the size of the time, has reached it. */
#define EDGE_TOLERANCE (16 * DBL_EPSILON)

/* Python handles signals after this many steps, so that Ctrl-C stops a long run. */
#define SIGNAL_INTERVAL 1024

/* The heuristics for stiffness trade the explicit steps that are wasted on a stiff problem against
 * needless use of the implicit scheme, which is less accurate and dearer by the step. */

/* Stiffness is tested after this many steps, since each test costs a Jacobian. */
#define STIFFNESS_INTERVAL 16

/* So many tests must find a state that decays within one step, since one may be a transient. */
#define MIN_FAST_DECAYS 4

/* A state that decays this many times faster than a segment lasts would hold the explicit scheme to
 * thousands of steps in each. If the first test finds one, it is not worth waiting for others. */
#define MAX_DECAYS_PER_SEGMENT 1e4

/* A run that expects no more steps than this is cheap to finish, even if it is stiff. */
#define FEW_STEPS 500

/* The expected number of steps is trusted on its own only after this many. */
#define MIN_STEPS_FOR_FORECAST 1024

/* So many roots in a row, each of a guard that has not come out of its band, mean that the state
 * cannot get away from the root. */
#define MAX_RELAPSES 20

/* What the time loop carries from one step to the next, also across edges. */
typedef struct {
  long steps;       /* taken so far */
  long next_output; /* the first output time that has not been passed */
  double last_step; /* the length of the last step */
  int tiny_steps;   /* how many of the last steps in a row were below MIN_RELATIVE_STEP */
  int fast_decays;  /* how many tests have found a state that decays within one step */
  int relapses;     /* how many of the last roots in this segment were such, in a row */
  double last_root; /* the time of the last one */
} Progress;

/* ---- What is kept of a step ---- */

static inline bool is_output_due(const Run *run, const Progress *progress, double now) {
  const long next = progress->next_output;
  const bool may_jump = run->events && run->events->num_events;
  /* An output at the time of an event waits for the state after it. */
  const double wait = may_jump ? EDGE_TOLERANCE * (fabs(run->epoch) + fabs(now)) : 0;

  return next < run->num_outputs && run->output_times[next] <= now - wait;
}

/* Stores y at the output times that the last step has passed. */
static PetscErrorCode store_outputs(Run *run, Progress *progress, double before, double now) {
  while (is_output_due(run, progress, now) && !has_stopped(run)) {
    const long index = progress->next_output++;
    double *output = run->output + index * whole_size(run);

    PetscCall(interpolate_step(run, fmax(run->output_times[index], before), output));
    unpack(run, output);
  }
  return PETSC_SUCCESS;
}

/* Appends the last step to the step times and, if there is one, to the dense output. */
static PetscErrorCode store_piece(Run *run, double before, double now) {
  if (run->dense) {
    double *piece = run->dense + run->num_pieces * NUM_NODES * run->size;

    for (int k = 0; k < NUM_NODES; k++) {
      PetscCall(interpolate_step(run, before + NODES[k] * (now - before), piece + k * run->size));
      if (has_stopped(run)) return PETSC_SUCCESS;
    }
  }
  run->num_pieces++;
  run->step_times[run->num_pieces] = now;
  return PETSC_SUCCESS;
}

/* Updates the peak and the trough of each state, from which Python chooses absolute tolerances,
 * and ends the run if y has escaped. */
static PetscErrorCode monitor_sizes(Run *run) {
  const double *y;

  PetscCall(VecGetArrayRead(run->solution, &y));
  const bool is_in_range = norm_1(y, run->size) < ESCAPE_SIZE;
  for (long i = 0; i < run->num_states; i++) {
    const double size = fabs(y[i]);

    if (size > run->peak[i]) run->peak[i] = size;
    if (size > 0 && size < run->least[i]) run->least[i] = size;
    /* Growth that stays near the absolute tolerance may be nothing but error. */
    if (size < REBOUND_FACTOR * run->absolute_tolerances[i]) continue;
    if (size > REBOUND_FACTOR * run->least[i]) run->trough[i] = run->least[i];
  }
  PetscCall(VecRestoreArrayRead(run->solution, &y));
  return is_in_range ? PETSC_SUCCESS : stop(run, ENDING_ESCAPED);
}

static PetscErrorCode record_step(Run *run, Progress *progress, double before, double now) {
  PetscCall(store_outputs(run, progress, before, now));
  if (has_stopped(run)) return PETSC_SUCCESS;

  if (run->mode != MODE_ADJOINT) PetscCall(store_piece(run, before, now));
  return PETSC_SUCCESS;
}

/* ---- Stiffness ---- */

/* Estimates the fastest rate of decay from the diagonal of f_x. Unlike a norm of f_x, that does not
 * depend on the units of the states. */
static PetscErrorCode fastest_decay_rate(Run *run, double t, double *rate) {
  const double *y;

  PetscCall(VecGetArrayRead(run->solution, &y));
  evaluate_jacobian(run, t, y);
  PetscCall(VecRestoreArrayRead(run->solution, &y));

  *rate = 0;
  for (long i = 0; i < run->num_states; i++) {
    for (long e = run->row_starts[i]; e < run->row_starts[i + 1]; e++) {
      if (run->columns[e] == i) *rate = fmax(*rate, -jacobian_entries(run)[e]);
    }
  }
  return PETSC_SUCCESS;
}

/* Ends the run if the implicit scheme is likely to be cheaper. */
static PetscErrorCode test_stiffness(Run *run, Progress *progress, double now) {
  const double span = run->edges[run->num_segments] - run->edges[0];
  const double elapsed = now - run->edges[0];
  /* Each edge costs a step with either scheme, so those steps do not count. */
  const double expected_steps = (progress->steps - run->segment) * span / elapsed;
  double decay_rate;

  PetscCall(fastest_decay_rate(run, now, &decay_rate));
  if (progress->last_step * decay_rate > 1) progress->fast_decays++;

  const bool is_first_test = progress->steps == STIFFNESS_INTERVAL;
  if (is_first_test && decay_rate * span > MAX_DECAYS_PER_SEGMENT * run->num_segments) {
    return stop(run, ENDING_STIFF);
  }
  if (progress->fast_decays >= MIN_FAST_DECAYS && expected_steps > FEW_STEPS) {
    return stop(run, ENDING_STIFF);
  }
  if (progress->steps >= MIN_STEPS_FOR_FORECAST && expected_steps > run->stiff_steps) {
    return stop(run, ENDING_STIFF);
  }
  return PETSC_SUCCESS;
}

/* ---- Edges ---- */

/* Adds sign f (d edge/dp) to the sensitivities, with f as a segment beside that edge has it. */
static void add_edge_term(Run *run, long edge, long segment, double sign, double *y) {
  const long current = run->segment;
  const long columns = run->num_parameters;
  const double *edge_slopes = run->edge_slopes + edge * columns;
  double *S = y + run->num_states;

  run->segment = segment;
  evaluate_function(run, run->edges[edge], y);
  run->segment = current;

  for (long i = 0; i < run->num_states; i++) {
    axpy(S + i * columns, sign * run->values[i], edge_slopes, columns);
  }
}

/* Applies all jumps of y at the start of the current segment. */
static PetscErrorCode apply_jumps(Run *run) {
  const long segment = run->segment;
  double *y;

  PetscCall(VecGetArray(run->solution, &y));
  if (run->events && segment > 0) restore_anchored(run->events, y, run->num_states);
  if (run->jumps) axpy(y, 1, run->jumps + segment * run->num_states, run->num_states);
  if (run->mode == MODE_FORWARD && run->edge_slopes && segment > 0) {
    add_edge_term(run, segment, segment - 1, +1, y);
    add_edge_term(run, segment, segment, -1, y);
  }
  if (run->events) enter_segment(run, y);
  PetscCall(VecRestoreArray(run->solution, &y));
  return PETSC_SUCCESS;
}

/* Passes a segment that is too short for a step, such as that from 0.3 to 3 * 0.1, with y fixed. */
static PetscErrorCode skip_segment(Run *run, Progress *progress, double end) {
  while (is_output_due(run, progress, end)) {
    const long index = progress->next_output++;
    double *output = run->output + index * whole_size(run);

    PetscCall(copy_vector(run, run->solution, output));
    unpack(run, output);
  }
  return PETSC_SUCCESS;
}

/* Makes the scheme forget its earlier stages and steps, which belong to another f. */
static PetscErrorCode restart_stepper(Run *run, const Progress *progress, double end) {
  double step;

  /* The step that the scheme proposes may be the round-off by which it missed the last edge. */
  PetscCall(proposed_step(run, &step));
  step = fmax(step, progress->last_step);
  if (run->events) step = step_after_jump(run, run->time, step);
  return restart_scheme(run, fmin(step, end - run->time), end);
}

/* ---- Roots of the guards ---- */

/* Ends a run whose state is trapped on a root. Without events and sensitivities it may go on, with
 * steps that chatter across the root. At a loose accuracy, that gives the motion along it. */
static void handle_trap(Run *run, const Progress *progress) {
  Events *events = run->events;

  if (events->last_jump == progress->last_root) {
    stop(run, ENDING_ACCUMULATION);
    return;
  }
  events->trapped_at = run->time;
  if (events->num_events || run->mode != MODE_STATE) stop(run, ENDING_SLIDING);
}

/* Cuts the last step off at a root, and lets all happen that happens there. */
static PetscErrorCode pass_root(Run *run, Progress *progress, double root) {
  double *y;

  PetscCall(sample_guards(run, root));
  run->time = root;
  progress->relapses = has_relapsed(run->events) ? progress->relapses + 1 : 0;
  if (progress->relapses > MAX_RELAPSES) handle_trap(run, progress);
  progress->last_root = root;
  if (has_stopped(run)) return PETSC_SUCCESS;

  PetscCall(VecGetArray(run->solution, &y));
  memcpy(y, run->events->sample, run->size * sizeof(double));
  settle(run, root, y, true);
  PetscCall(VecRestoreArray(run->solution, &y));
  return PETSC_SUCCESS;
}

/* ---- The time loop ---- */

/* Takes one accepted step toward `end`, with all the columns that it needs. */
static PetscErrorCode step_with_columns(Run *run, double end) {
  const double start = run->time;
  const double step = run->next_step;
  double *y;

  PetscCall(step_scheme(run, end));
  while (run->has_woken) {
    /* A restart costs steps, except at an edge. So elsewhere, this one is made the last. */
    const bool is_at_edge = start == run->edges[run->segment];

    PetscCall(VecGetArray(run->solution, &y));
    memcpy(y, run->step_start, run->size * sizeof(double));
    add_columns(run, y, !is_at_edge);
    PetscCall(VecRestoreArray(run->solution, &y));

    run->time = start;
    run->ending = ENDING_DONE;
    PetscCall(restart_scheme(run, step, end));
    PetscCall(step_scheme(run, end));
  }
  return PETSC_SUCCESS;
}

/* Takes one accepted step from `*now` toward `end`, and advances `*now`. */
static PetscErrorCode take_step(Run *run, Progress *progress, double end, double *now) {
  const double before = *now;

  if (progress->steps == run->max_steps) return stop(run, ENDING_STEP_LIMIT);
  progress->steps++;

  PetscCall(step_with_columns(run, end));
  if (has_stopped(run)) return PETSC_SUCCESS;

  const bool is_at_end = end - run->time <= EDGE_TOLERANCE * fmax(fabs(end), fabs(before));
  *now = is_at_end ? end : run->time;

  progress->last_step = *now - before;
  if (progress->last_step > MIN_RELATIVE_STEP * fabs(*now)) {
    progress->tiny_steps = 0;
  } else {
    progress->tiny_steps++;
  }
  return progress->tiny_steps > MAX_TINY_STEPS ? stop(run, ENDING_ESCAPED) : PETSC_SUCCESS;
}

/* Whether a span of time is too short for a step. */
static inline bool is_negligible(double start, double end) {
  return end - start <= MIN_RELATIVE_STEP * fabs(end);
}

/* Takes one step from `*now` toward `end`, or up to a root on the way, and records it. */
static PetscErrorCode advance(Run *run, Progress *progress, double end, double *now) {
  const double before = *now;
  bool has_root = false;

  PetscCall(take_step(run, progress, end, now));
  if (has_stopped(run)) return PETSC_SUCCESS;

  if (run->events && run->events->num_guards && !is_sliding(run->events)) {
    PetscCall(locate_root(run, before, now, &has_root));
  }
  PetscCall(record_step(run, progress, before, *now));
  if (has_stopped(run)) return PETSC_SUCCESS;

  if (!has_root) return monitor_sizes(run);

  PetscCall(pass_root(run, progress, *now));
  if (has_stopped(run)) return PETSC_SUCCESS;

  if (is_negligible(*now, end)) {
    *now = end;
    PetscCall(skip_segment(run, progress, end));
  } else {
    PetscCall(restart_stepper(run, progress, end));
  }
  return monitor_sizes(run);
}

static PetscErrorCode integrate_segment(Run *run, Progress *progress) {
  const double start = run->edges[run->segment];
  const double end = run->edges[run->segment + 1];
  double now = start;

  run->time = start;
  progress->relapses = 0;
  PetscCall(apply_jumps(run));
  if (has_stopped(run)) return PETSC_SUCCESS;
  if (is_negligible(start, end)) return skip_segment(run, progress, end);

  PetscCall(restart_stepper(run, progress, end));
  while (now < end && !has_stopped(run)) {
    PetscCall(advance(run, progress, end, &now));
    if (has_stopped(run)) break;

    if (progress->steps % SIGNAL_INTERVAL == 0 && run->check_signals()) {
      return stop(run, ENDING_INTERRUPTED);
    }
    if (progress->steps % STIFFNESS_INTERVAL == 0 && run->stiff_steps) {
      PetscCall(test_stiffness(run, progress, now));
    }
  }
  return PETSC_SUCCESS;
}

/* Gives the results their first values, and lays out the whole vector y. */
static void begin_run(Run *run, double *y) {
  const long size = whole_size(run);

  run->ending = ENDING_DONE;
  run->num_factorizations = 0;
  run->factored_shift = NAN;
  /* These stand if there is no segment. */
  for (long k = 0; k < run->num_outputs; k++) {
    memcpy(run->output + k * size, y, size * sizeof(double));
  }
  for (long i = 0; i < run->num_states; i++) {
    run->peak[i] = fabs(y[i]);
    run->least[i] = run->trough[i] = run->threshold[i] = INFINITY;
  }
  if (run->mode == MODE_FORWARD) {
    choose_columns(run, y);
  } else {
    memcpy(run->absolute_tolerances, run->whole_tolerances, size * sizeof(double));
  }
}

/* ---- What Python calls ---- */

/* Gives run->ts the callbacks of an explicit scheme. The run must outlive its use of the TS. */
PetscErrorCode attach_explicit(Run *run) {
  PetscCall(TSSetRHSFunction(run->ts, NULL, rhs_function, run));
  PetscCall(TSSetApplicationContext(run->ts, run));
  PetscCall(TSSetPreStage(run->ts, restore_step_start));
  return PETSC_SUCCESS;
}

/* Gives run->ts and its SNES, which must be a shell, the callbacks of an implicit scheme. */
PetscErrorCode attach_implicit(Run *run, SNES snes) {
  PetscCall(TSSetIFunction(run->ts, NULL, capture_velocity, run));
  PetscCall(TSSetIJacobian(run->ts, run->matrix, run->matrix, capture_shift, run));
  PetscCall(SNESShellSetContext(snes, run));
  PetscCall(SNESShellSetSolve(snes, solve_shell));
  return PETSC_SUCCESS;
}

/* Integrates over all segments. run->solution holds the whole y at the first edge on entry, and at
 * run->time on return. run->ending says whether that is the last edge, or why it is not. */
PetscErrorCode integrate(Run *run) {
  Progress progress = {0};
  Bdf bdf = {0};
  double *y;

  run->bdf = &bdf;
  PetscCall(VecGetArray(run->solution, &y));
  begin_run(run, y);
  PetscCall(VecRestoreArray(run->solution, &y));

  for (run->segment = 0; run->segment < run->num_segments; run->segment++) {
    PetscCall(integrate_segment(run, &progress));
    if (has_stopped(run)) break;
  }

  PetscCall(VecGetArray(run->solution, &y));
  unpack(run, y);
  return VecRestoreArray(run->solution, &y);
}
