/* Integrates dx/dt = f(x, t; c), its sensitivities or its adjoint with a PETSc TS.
 *
 * f and its derivatives are FFCx kernels. Some builds of PETSc ship no headers, so the few
 * functions in use are declared here; none of them takes a PetscInt, whose size varies. */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef void *Object; /* a TS, SNES, Mat or Vec */
int VecGetArray(Object, double **), VecRestoreArray(Object, double **);
int VecGetArrayRead(Object, const double **), VecRestoreArrayRead(Object, const double **);
int TSSetRHSFunction(Object, Object, void *, void *);
int TSSetIFunction(Object, Object, void *, void *);
int TSSetIJacobian(Object, Object, Object, void *, void *), TSInterpolate(Object, double, Object);
int TSStep(Object), TSRestartStep(Object), TSSetMaxTime(Object, double);
int TSGetTime(Object, double *), TSSetTime(Object, double);
int TSGetTimeStep(Object, double *), TSSetTimeStep(Object, double);
int TSGetConvergedReason(Object, int *), TSSetConvergedReason(Object, int);
int TSSetPreStage(Object, void *);
int TSSetApplicationContext(Object, void *), TSGetApplicationContext(Object, void *);
int SNESShellSetSolve(Object, void *), SNESShellSetContext(Object, void *);
int SNESShellGetContext(Object, void *), SNESSetConvergedReason(Object, int);
int SNESTSFormFunction(Object, Object, Object, Object);
int SNESTSFormJacobian(Object, Object, Object, Object, Object);

typedef void (*kernel)(double *, const double *, const double *, void *, void *, void *, void *);

enum { STATE, FORWARD, ADJOINT };                        /* y = x, (x, dx/dp) or (lambda, dJ/dp) */
enum { DONE, ESCAPED, STEP_LIMIT, STIFF, INTERRUPTED }; /* how a run ends */
#define NODES 6                                          /* of a step's polynomial */
#define HUGE_RATE 1e100
#define SNES_DIVERGED_MAX_IT -5

/* Mirrored by _Run in integration.py. The adjoint runs in the time -t. */
typedef struct {
  kernel value, derivatives; /* f; and f, then for each f_i its slopes by x and by the active c */
  int (*check_signals)(void);
  Object ts, vector, work, matrix; /* `vector` is the solution of the TS */
  long n, active, parameters, constants, mode, size;
  long legs;                 /* intervals without a switch or a jump */
  const double *edges;       /* legs + 1 times */
  const double *table;       /* c for each leg */
  const long *slots;         /* for each leg, the parameter that each active c is */
  const double *jumps;       /* added to lambda as each leg begins */
  long outputs;
  const double *output_times;
  double *output, *peak;     /* y at those times; the largest |x| */
  long max_steps, stiff_steps, steps, recorded, cursor, leg;
  double *step_times, *dense; /* x at the nodes of each step: written for STATE, read for ADJOINT */
  const double *absolute;     /* the tolerance of each entry, beside the relative one */
  double *origin;             /* y as a step begins */
  double *slopes, *factors, *pivots, *velocity, *defect;
  double relative, shift, stage_time, time;
} Run;

static const double NODE[NODES] = {0, 0.0954915028125263, 0.3454915028125263,
                                   0.6545084971874737, 0.9045084971874737, 1};

static inline void add(double *restrict target, double factor, const double *restrict source,
                       long count) {
  for (long i = 0; i < count; i++) target[i] += factor * source[i];
}

static inline void swap(double *left, double *right, long count) {
  for (long i = 0; i < count && left != right; i++) {
    double held = left[i];
    left[i] = right[i], right[i] = held;
  }
}

static void copy(Object source, double *target, long count) {
  const double *values;
  VecGetArrayRead(source, &values);
  memcpy(target, values, count * sizeof(double));
  VecRestoreArrayRead(source, &values);
}

static void recorded_state(Run *r, double t, double *x) {
  const double *times = r->step_times;
  while (r->cursor > 0 && t < times[r->cursor]) r->cursor--;
  while (r->cursor < r->recorded - 1 && t > times[r->cursor + 1]) r->cursor++;
  double s = (t - times[r->cursor]) / (times[r->cursor + 1] - times[r->cursor]);
  memset(x, 0, r->n * sizeof(double));
  for (int k = 0; k < NODES; k++) {
    double basis = 1;
    for (int l = 0; l < NODES; l++)
      if (l != k) basis *= (s - NODE[l]) / (NODE[k] - NODE[l]);
    add(x, basis, r->dense + (r->cursor * NODES + k) * r->n, r->n);
  }
}

/* Fills r->slopes. The time stays just inside the leg, so a switch is seen from the right side. */
static void call(Run *r, kernel function, double t, const double *y) {
  double input[r->n + 2], start = r->edges[r->leg], end = r->edges[r->leg + 1];
  t = fmax(t, start + 2 * DBL_EPSILON * fabs(start) + DBL_MIN);
  t = fmin(t, end - 2 * DBL_EPSILON * fabs(end) - DBL_MIN);
  input[r->n] = r->mode == ADJOINT ? -t : t;
  if (r->mode == ADJOINT) recorded_state(r, -t, input);
  else memcpy(input, y, r->n * sizeof(double));
  long count = function == r->value ? r->n : r->n * (1 + r->n + r->active);
  memset(r->slopes, 0, (count + 1) * sizeof(double));
  function(r->slopes, input, r->table + r->leg * r->constants, NULL, NULL, NULL, NULL);
}

/* dy/dt from r->slopes. Sensitivities have a row for each state, so the inner loop is long. */
static void rates(Run *r, const double *restrict y, double *restrict rate) {
  const long n = r->n, columns = r->parameters, *slot = r->slots + r->leg * r->active;
  memset(rate, 0, r->size * sizeof(double));
  if (r->mode != ADJOINT) memcpy(rate, r->slopes, n * sizeof(double));
  for (long i = 0; i < n && r->mode != STATE; i++) {
    const double *by_x = r->slopes + n + i * (n + r->active), *by_c = by_x + n;
    if (r->mode == ADJOINT) {
      for (long j = 0; j < n; j++) rate[j] += y[i] * by_x[j];
      for (long k = 0; k < r->active; k++) rate[n + slot[k]] += y[i] * by_c[k];
      continue;
    }
    double *row = rate + n + i * columns;
    for (long k = 0; k < r->active; k++) row[slot[k]] += by_c[k];
    for (long j = 0; j < n; j++)
      if (by_x[j] != 0) add(row, by_x[j], y + n + j * columns, columns);
  }
}

static int explicit_rates(Object ts, double t, Object Y, Object F, Run *r) {
  const double *y;
  double *f, sum = 0;
  VecGetArrayRead(Y, &y), VecGetArray(F, &f);
  call(r, r->mode == STATE ? r->value : r->derivatives, t, y);
  rates(r, y, f);
  /* PETSc stops at a NaN, but rejects a step with a huge error and tries a shorter one. */
#pragma omp simd reduction(+ : sum)
  for (long i = 0; i < r->size; i++) sum += fabs(f[i]);
  if (!(sum < HUGE_RATE))
    for (long i = 0; i < r->size; i++) f[i] = HUGE_RATE;
  return VecRestoreArrayRead(Y, &y) || VecRestoreArray(F, &f);
}

/* PETSc undoes a rejected explicit step by subtracting it, and a wild one wipes y out that way. */
static int restore_origin(Object ts, double stage_time) {
  Run *r;
  double *y;
  TSGetApplicationContext(ts, &r);
  if (stage_time != r->time) return 0;
  VecGetArray(r->vector, &y);
  memcpy(y, r->origin, r->size * sizeof(double));
  return VecRestoreArray(r->vector, &y);
}

/* An implicit stage solves velocity = rates(y), where the scheme's velocity has the slope `shift`
 * in y. These two callbacks only learn that from the TS. */
static int note_velocity(Object ts, double t, Object Y, Object Ydot, Object F, Run *r) {
  copy(Ydot, r->velocity, r->size), r->stage_time = t;
  return 0;
}

static int note_shift(Object ts, double t, Object Y, Object Ydot, double shift, Object A, Object B,
                      Run *r) {
  r->shift = shift;
  return 0;
}

/* Factors shift - f_x, or its transpose, which is every diagonal block of the stage's Jacobian. */
static void linearize(Run *r, const double *y) {
  const long n = r->n, width = n + r->active;
  double *a = r->factors;
  call(r, r->derivatives, r->stage_time, y);
  for (long i = 0; i < n; i++)
    for (long j = 0; j < n; j++) {
      double slope = r->slopes[n + (r->mode == ADJOINT ? j * width + i : i * width + j)];
      a[i * n + j] = (i == j) * r->shift - (fabs(slope) < HUGE_RATE ? slope : 0);
    }
  for (long k = 0; k < n; k++) {
    long pivot = k;
    for (long i = k; i < n; i++)
      if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) pivot = i;
    r->pivots[k] = pivot;
    swap(a + k * n + k, a + pivot * n + k, n - k);
    for (long i = k + 1; i < n; i++) {
      a[i * n + k] /= a[k * n + k];
      if (a[i * n + k] != 0) add(a + i * n + k + 1, -a[i * n + k], a + k * n + k + 1, n - k - 1);
    }
  }
}

/* A Newton step for the n rows from `first`, given their rates in r->defect. Returns its size. */
static double correct(Run *r, double *y, long first, long columns) {
  const long n = r->n, count = n * columns;
  const double *a = r->factors;
  double *x = r->defect + first, size = 0;
  add(x, -1, r->velocity + first, count);
  for (long k = 0; k < n; k++) {
    swap(x + k * columns, x + (long)r->pivots[k] * columns, columns);
    for (long i = k + 1; i < n; i++) add(x + i * columns, -a[i * n + k], x + k * columns, columns);
  }
  for (long k = n - 1; k >= 0; k--) {
    for (long j = k + 1; j < n; j++) add(x + k * columns, -a[k * n + j], x + j * columns, columns);
    for (long j = 0; j < columns; j++) x[k * columns + j] /= a[k * n + k];
  }
  add(y + first, 1, x, count), add(r->velocity + first, r->shift, x, count);
  for (long i = 0; i < n && !first; i++)
    size += fabs(x[i]) / (r->absolute[i] + r->relative * fabs(y[i]));
  return size;
}

static int solve_for_state(Run *r, double *y) {
  double last = INFINITY;
  for (int iteration = 0; iteration < 7; iteration++) {
    if (iteration) call(r, r->value, r->stage_time, y);
    memcpy(r->defect, r->slopes, r->n * sizeof(double));
    double size = correct(r, y, 0, 1);
    if (size <= 0.03) return 1;
    if (!(size < last)) break;
    last = size;
  }
  return 0;
}

/* Only the state needs iterations: given it, the sensitivities and the adjoint are linear. */
static int solve_stage(Object snes, Object Y) {
  Run *r;
  double *y, sum = 0;
  SNESShellGetContext(snes, &r);
  if (SNESTSFormFunction(snes, Y, r->work, r->ts)) return 1;
  if (SNESTSFormJacobian(snes, Y, r->matrix, r->matrix, r->ts)) return 1;
  VecGetArray(Y, &y);
  linearize(r, y);
  int solved = r->mode == ADJOINT || solve_for_state(r, y);
  if (r->mode == FORWARD && solved) {
    linearize(r, y), rates(r, y, r->defect);
    correct(r, y, r->n, r->parameters);
  } else if (r->mode == ADJOINT) {
    rates(r, y, r->defect), correct(r, y, 0, 1), rates(r, y, r->defect);
    for (long i = r->n; i < r->size; i++) y[i] += (r->defect[i] - r->velocity[i]) / r->shift;
  }
  for (long i = 0; i < r->size; i++) sum += fabs(y[i]);
  if (!solved || !(sum < HUGE_RATE)) SNESSetConvergedReason(snes, SNES_DIVERGED_MAX_IT);
  return VecRestoreArray(Y, &y);
}

/* An implicit scheme has a shell SNES, and a matrix that is never looked at. */
int attach(Run *r, Object snes) {
  if (!snes)
    return TSSetRHSFunction(r->ts, NULL, explicit_rates, r) || TSSetApplicationContext(r->ts, r) ||
           TSSetPreStage(r->ts, restore_origin);
  return TSSetIFunction(r->ts, NULL, note_velocity, r) ||
         TSSetIJacobian(r->ts, r->matrix, r->matrix, note_shift, r) ||
         SNESShellSetContext(snes, r) || SNESShellSetSolve(snes, solve_stage);
}

/* Takes what is wanted from the step that has just ended, and says whether y is still sane. */
static int after_step(Run *r, double before, double now, long *next) {
  Object ts = r->ts, Y = r->vector, work = r->work;
  for (; *next < r->outputs && r->output_times[*next] <= now; ++*next) {
    if (TSInterpolate(ts, fmin(r->output_times[*next], r->time), work)) return 0;
    copy(work, r->output + *next * r->size, r->size);
  }
  if (r->mode == STATE) r->step_times[r->steps] = now;
  for (int k = 0; k < NODES && r->mode == STATE && r->dense; k++) {
    if (TSInterpolate(ts, fmin(before + NODE[k] * (now - before), r->time), work)) return 0;
    copy(work, r->dense + ((r->steps - 1) * NODES + k) * r->n, r->n);
  }
  const double *y;
  int sane = 1;
  VecGetArrayRead(Y, &y);
  for (long i = 0; i < r->size; i++) sane &= fabs(y[i]) < 1e60;
  for (long i = 0; i < r->n; i++) r->peak[i] = fmax(r->peak[i], fabs(y[i]));
  VecRestoreArrayRead(Y, &y);
  return sane;
}

/* From the diagonal of f_x, which does not depend on units. */
static double fastest_decay(Run *r, double t) {
  const double *y;
  double fastest = 0;
  VecGetArrayRead(r->vector, &y), call(r, r->derivatives, t, y), VecRestoreArrayRead(r->vector, &y);
  for (long i = 0; i < r->n; i++)
    fastest = fmax(fastest, -r->slopes[r->n + i * (r->n + r->active) + i]);
  return fastest;
}

/* r->vector holds y at the first edge. */
int integrate(Run *r) {
  Object ts = r->ts, Y = r->vector;
  const double first = r->edges[0], span = r->edges[r->legs] - first;
  long next = 0;
  int reason, crawling = 0, outpaced = 0;
  double taken = 0;
  for (r->steps = r->leg = 0; r->leg < r->legs; r->leg++) {
    double *y, step, now = r->time = r->edges[r->leg], end = r->edges[r->leg + 1];
    VecGetArray(Y, &y);
    for (long i = 0; i < r->n && r->jumps; i++) y[i] += r->jumps[r->leg * r->n + i];
    VecRestoreArray(Y, &y);
    if (end - now <= 1e-13 * fabs(end)) { /* such as from 0.3 to 3 * 0.1: too short for a step */
      for (; next < r->outputs && r->output_times[next] <= end; next++)
        copy(Y, r->output + next * r->size, r->size);
      continue;
    }
    /* The step that PETSc proposes may be the round-off by which it missed the last edge. */
    TSGetTimeStep(ts, &step), TSSetTimeStep(ts, fmin(fmax(step, taken), end - now));
    /* PETSc reads the times -1, -2 and -3 as codes such as PETSC_DETERMINE. */
    TSSetMaxTime(ts, end < 0 ? nextafter(end, 0) : end);
    TSSetTime(ts, now), TSRestartStep(ts);
    while (now < end) {
      double before = now;
      if (r->steps++ == r->max_steps) return STEP_LIMIT;
      TSSetConvergedReason(ts, 0), copy(Y, r->origin, r->size);
      if (TSStep(ts) || TSGetConvergedReason(ts, &reason) || reason < 0) return ESCAPED;
      TSGetTime(ts, &r->time);
      now = end - r->time <= 16 * DBL_EPSILON * fmax(fabs(end), fabs(before)) ? end : r->time;
      taken = now - before, crawling = taken > 1e-13 * fabs(now) ? 0 : crawling + 1;
      if (crawling > 20 || !after_step(r, before, now, &next)) return ESCAPED;
      if (r->steps % 1024 == 0 && r->check_signals()) return INTERRUPTED;
      if (r->steps % 16 || !r->stiff_steps) continue;
      double prospect = (r->steps - r->leg) * span / (now - first);
      outpaced += taken * fastest_decay(r, now) > 1;
      if (outpaced >= 4 && prospect > 500) return STIFF;
      if (r->steps >= 1024 && prospect > r->stiff_steps) return STIFF;
    }
  }
  return DONE;
}
