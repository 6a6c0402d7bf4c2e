/* Integrates dx/dt = f(x, t; c), its sensitivities or its adjoint with a PETSc TS.
 *
 * f and its derivatives are FFCx kernels. Some builds of PETSc ship no headers, so the few
 * functions in use are declared here; none of them takes a PetscInt, whose size varies. */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef void *Object; /* a TS, PC, Mat or Vec */
int VecGetArray(Object, double **), VecRestoreArray(Object, double **);
int VecGetArrayRead(Object, const double **), VecRestoreArrayRead(Object, const double **);
int TSSetRHSFunction(Object, Object, void *, void *);
int TSSetIFunction(Object, Object, void *, void *);
int TSSetIJacobian(Object, Object, Object, void *, void *), TSInterpolate(Object, double, Object);
int TSStep(Object), TSRestartStep(Object), TSSetMaxTime(Object, double);
int TSGetTime(Object, double *), TSSetTime(Object, double);
int TSGetTimeStep(Object, double *), TSSetTimeStep(Object, double);
int TSGetConvergedReason(Object, int *), TSSetConvergedReason(Object, int);
int TSSetPreStage(Object, void *), TSGetSolution(Object, Object *);
int TSSetApplicationContext(Object, void *), TSGetApplicationContext(Object, void *);
int PCShellSetApply(Object, void *), PCShellSetContext(Object, void *);
int PCShellGetContext(Object, void *);

typedef void (*kernel)(double *, const double *, const double *, void *, void *, void *, void *);

enum { STATE, FORWARD, ADJOINT };                        /* y = x, (x, dx/dp) or (lambda, dJ/dp) */
enum { DONE, ESCAPED, STEP_LIMIT, STIFF, INTERRUPTED }; /* how a run ends */
#define NODES 6                                          /* of a step's polynomial */
#define HUGE_RATE 1e100

/* Mirrored by _Run in integration.py. The adjoint runs in the time -t. */
typedef struct {
  kernel value, derivatives; /* f; and f, then for each f_i its slopes by x and by the active c */
  int (*check_signals)(void);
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
  double *slopes, *factors, *pivots, *origin, shift, time; /* origin: y as a step begins */
} Run;

static const double NODE[NODES] = {0, 0.0954915028125263, 0.3454915028125263,
                                   0.6545084971874737, 0.9045084971874737, 1};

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
    for (long i = 0; i < r->n; i++) x[i] += basis * r->dense[(r->cursor * NODES + k) * r->n + i];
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

static void rates(Run *r, double t, const double *restrict y, double *restrict rate) {
  const long n = r->n, *slot = r->slots + r->leg * r->active;
  call(r, r->mode == STATE ? r->value : r->derivatives, t, y);
  memset(rate, 0, r->size * sizeof(double));
  if (r->mode != ADJOINT) memcpy(rate, r->slopes, n * sizeof(double));
  for (long i = 0; i < n && r->mode != STATE; i++) {
    const double *by_x = r->slopes + n + i * (n + r->active), *by_c = by_x + n;
    if (r->mode == ADJOINT) {
      for (long j = 0; j < n; j++) rate[j] += y[i] * by_x[j];
      for (long k = 0; k < r->active; k++) rate[n + slot[k]] += y[i] * by_c[k];
      continue;
    }
    for (long column = n; column < r->size; column += n) {
      double sum = 0;
      for (long j = 0; j < n; j++) sum += by_x[j] * y[column + j];
      rate[column + i] = sum;
    }
    for (long k = 0; k < r->active; k++) rate[n + slot[k] * n + i] += by_c[k];
  }
  /* PETSc stops at a NaN, but rejects a step with a huge error and tries a shorter one. */
  for (long i = 0; i < r->size; i++)
    if (!(fabs(rate[i]) < HUGE_RATE)) rate[i] = HUGE_RATE;
}

static int explicit_rates(Object ts, double t, Object Y, Object F, Run *r) {
  const double *y;
  double *f;
  VecGetArrayRead(Y, &y), VecGetArray(F, &f);
  rates(r, t, y, f);
  return VecRestoreArrayRead(Y, &y) || VecRestoreArray(F, &f);
}

static int implicit_residual(Object ts, double t, Object Y, Object Ydot, Object F, Run *r) {
  const double *y, *ydot;
  double *f;
  VecGetArrayRead(Y, &y), VecGetArrayRead(Ydot, &ydot), VecGetArray(F, &f);
  rates(r, t, y, f);
  for (long i = 0; i < r->size; i++) f[i] = ydot[i] - f[i];
  return VecRestoreArrayRead(Y, &y) || VecRestoreArrayRead(Ydot, &ydot) || VecRestoreArray(F, &f);
}

/* Factors shift - f_x, or its transpose. It is every diagonal block of the whole Jacobian, and
 * Newton's method makes up for the blocks below. */
static int factor(Object ts, double t, Object Y, Object Ydot, double shift, Object A, Object B,
                  Run *r) {
  const long n = r->n, width = n + r->active;
  const double *y;
  double *a = r->factors;
  VecGetArrayRead(Y, &y);
  call(r, r->derivatives, t, y);
  r->shift = shift;
  for (long i = 0; i < n; i++)
    for (long j = 0; j < n; j++) {
      double slope = r->slopes[n + (r->mode == ADJOINT ? j * width + i : i * width + j)];
      a[i * n + j] = (i == j) * shift - (fabs(slope) < HUGE_RATE ? slope : 0);
    }
  for (long k = 0; k < n; k++) {
    long pivot = k;
    for (long i = k; i < n; i++)
      if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) pivot = i;
    r->pivots[k] = pivot;
    for (long j = k; j < n; j++) {
      double held = a[k * n + j];
      a[k * n + j] = a[pivot * n + j], a[pivot * n + j] = held;
    }
    for (long i = k + 1; i < n; i++) {
      a[i * n + k] /= a[k * n + k];
      for (long j = k + 1; j < n; j++) a[i * n + j] -= a[i * n + k] * a[k * n + j];
    }
  }
  return VecRestoreArrayRead(Y, &y);
}

static int solve(Object pc, Object B, Object X) {
  Run *r;
  const double *b;
  double *all;
  PCShellGetContext(pc, &r), VecGetArrayRead(B, &b), VecGetArray(X, &all);
  const long n = r->n, blocks = r->mode == ADJOINT ? n : r->size;
  const double *a = r->factors;
  for (long i = 0; i < r->size; i++) all[i] = i < blocks ? b[i] : b[i] / r->shift;
  for (double *x = all; x < all + blocks; x += n) {
    for (long k = 0; k < n; k++) {
      double held = x[(long)r->pivots[k]];
      x[(long)r->pivots[k]] = x[k], x[k] = held;
      for (long i = k + 1; i < n; i++) x[i] -= a[i * n + k] * held;
    }
    for (long k = n - 1; k >= 0; k--) {
      for (long j = k + 1; j < n; j++) x[k] -= a[k * n + j] * x[j];
      x[k] /= a[k * n + k];
    }
  }
  return VecRestoreArrayRead(B, &b) || VecRestoreArray(X, &all);
}

static void copy(Object source, double *target, long count) {
  const double *values;
  VecGetArrayRead(source, &values);
  memcpy(target, values, count * sizeof(double));
  VecRestoreArrayRead(source, &values);
}

/* PETSc undoes a rejected explicit step by subtracting it, and a wild one wipes y out that way. */
static int restore_origin(Object ts, double stage_time) {
  Run *r;
  Object Y;
  double *y;
  TSGetApplicationContext(ts, &r);
  if (stage_time != r->time) return 0;
  TSGetSolution(ts, &Y), VecGetArray(Y, &y);
  memcpy(y, r->origin, r->size * sizeof(double));
  return VecRestoreArray(Y, &y);
}

/* An implicit scheme has a shell preconditioner and a matrix that is never looked at. */
int attach(Run *r, Object ts, Object pc, Object matrix) {
  if (!pc)
    return TSSetRHSFunction(ts, NULL, explicit_rates, r) || TSSetApplicationContext(ts, r) ||
           TSSetPreStage(ts, restore_origin);
  return TSSetIFunction(ts, NULL, implicit_residual, r) ||
         TSSetIJacobian(ts, matrix, matrix, factor, r) || PCShellSetContext(pc, r) ||
         PCShellSetApply(pc, solve);
}

/* Takes what is wanted from the step that has just ended, and says whether y is still sane. */
static int after_step(Run *r, Object ts, Object Y, Object work, double before, double now,
                      long *next) {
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

/* Y is the solution vector of the TS, and holds y at the first edge. */
int integrate(Run *r, Object ts, Object Y, Object work) {
  const double first = r->edges[0], span = r->edges[r->legs] - first;
  long next = 0;
  int reason, crawling = 0;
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
      if (crawling > 20 || !after_step(r, ts, Y, work, before, now, &next)) return ESCAPED;
      if (r->steps % 1024) continue;
      if (r->check_signals()) return INTERRUPTED;
      double prospect = (r->steps - r->leg) * span / (now - first);
      if (r->stiff_steps && prospect > r->stiff_steps) return STIFF;
    }
  }
  return DONE;
}
