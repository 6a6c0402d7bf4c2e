/* The time loop of a small transient model, and its tangent and adjoint equations.
 *
 * stepper.py has the formulas, and takes any step that fails here. The `states` of some steps have
 * a row for the state before the first, and then one for each stage. So the row before the first
 * stage of a step is the state from which that step begins.
 */
#include "stage_equation.h"

/* The most stages of a method in tableau.py. */
#define MAX_STAGES 3

/* Some steps at some parameter values. StepsStruct in loop/structs.py has the same members. */
typedef struct {
  long count;
  const long *first_stages;     /* [count + 1] */
  const double *shifts;         /* [stages] */
  const double *fractions;      /* [stages] */
  const double *extrapolations; /* [stages][MAX_STAGES - 1] */
  const double *numbers;        /* [stages][numbers] */
  const double *boundary;       /* [stages][dirichlet] */
  double *states;               /* [1 + stages][size] */
} Steps;

/* Writes the anchor of a stage; or its change, from the changes of the states.
 *
 * `first` is the step's first stage, and `earlier` has the states from that one on, `stride`
 * entries apart. */
static void make_anchor(const Steps *steps, long first, long stage, const double *before,
                        const double *earlier, long stride, long size, double *anchor) {
  copy(anchor, before, size);
  for (long j = 0; j < stage - first; j++) {
    const double factor = steps->extrapolations[stage * (MAX_STAGES - 1) + j];

    for (long i = 0; i < size; i++) anchor[i] += factor * (earlier[j * stride + i] - before[i]);
  }
}

/* Loads a stage of a step that begins at `before`, writes its anchor, and returns its state. */
static double *enter(StageEquation *eq, const Steps *steps, long step, long stage,
                     const double *before, double *anchor) {
  const long size = eq->pattern->size;
  const long first = steps->first_stages[step];

  load_stage(eq, steps->numbers + stage * eq->num_numbers, steps->shifts[stage],
             steps->boundary + stage * eq->num_dirichlet);
  make_anchor(steps, first, stage, before, steps->states + (1 + first) * size, size, size, anchor);
  return steps->states + (1 + stage) * size;
}

static const double *state_before(const StageEquation *eq, const Steps *steps, long step) {
  return steps->states + steps->first_stages[step] * eq->pattern->size;
}

/* Forward */

static bool take_step(StageEquation *eq, const Steps *steps, long step, const double *before) {
  const long size = eq->pattern->size;
  const long first = steps->first_stages[step];
  double *anchor = eq->anchor;

  for (long stage = first; stage < steps->first_stages[step + 1]; stage++) {
    double *state = enter(eq, steps, step, stage, before, anchor);

    if (eq->is_linear) {
      if (!solve_linear(eq, anchor, state)) return false;
      continue;
    }
    copy(state, before, size);
    if (stage > first) {
      const double elapsed = steps->fractions[stage - 1] / steps->fractions[stage];

      for (long i = 0; i < size; i++) state[i] += (state[i - size] - before[i]) / elapsed;
    }
    if (!solve_nonlinear(eq, anchor, state)) return false;
  }
  return true;
}

/* Takes the steps one after another, and returns how many of them have succeeded. */
long take(StageEquation *eq, const Steps *steps) {
  eq->tries_chords = false; /* or the round-off would depend on what was solved before */
  for (long step = 0; step < steps->count; step++) {
    if (!take_step(eq, steps, step, state_before(eq, steps, step))) return step;
  }
  return steps->count;
}

/* Takes each step from its own row of `befores`, and returns how many of them have succeeded. A
 * step that may have damped a growing state counts as a failure. */
long take_each(StageEquation *eq, const Steps *steps, const double *befores) {
  for (long step = 0; step < steps->count; step++) {
    eq->tries_chords = false;
    if (!take_step(eq, steps, step, befores + step * eq->pattern->size)) return step;
    if (eq->outgrows[eq->place] < 0) eq->outgrows[eq->place] = outgrows_shift(eq);
    if (eq->outgrows[eq->place]) return step;
  }
  return steps->count;
}

/* The tangent equations */

/* Changes of the parameters, each of which is a *column*. DirectionsStruct in loop/structs.py has
 * the same members. */
typedef struct {
  long count;
  long stride;            /* from stage to stage in `symbols`, which is 0 without a control */
  const double *symbols;  /* [stages][columns][symbols] */
  const double *fields;   /* [columns][field entries] */
  const double *boundary; /* [stages][columns][dirichlet] */
} Directions;

/* Subtracts r_p dp from each column, at the state that is among the variables. */
static void subtract_tangents(StageEquation *eq, const SplitForm *form,
                              const Directions *directions, long stage, double *columns) {
  const long size = eq->pattern->size;
  const long num_symbols = form->num_symbols;
  const long num_entries = eq->num_field_entries;
  const double *symbols = directions->symbols + stage * directions->stride;

  for (long k = 0; k < form->num_factors; k++) {
    if (!term_with_unknowns(form, k, eq->state, eq->work)) continue;
    for (long c = 0; c < directions->count; c++) {
      const double change = dot(factor_gradient(form, k), symbols + c * num_symbols, num_symbols);

      if (change != 0) axpy(columns + c * size, -change, eq->work, size);
    }
  }
  for (long c = 0; c < directions->count && form->tangent->function; c++) {
    copy(eq->direction, symbols + c * num_symbols, num_symbols);
    copy(eq->direction + num_symbols, directions->fields + c * num_entries, num_entries);
    if (norm_1(eq->direction, num_symbols + num_entries) == 0) continue;
    assemble(form->tangent, eq->variables, -1, columns + c * size);
  }
}

/* `changes` has those of the state before the step, and gets those of each stage behind them. */
static bool push_step(StageEquation *eq, const Steps *steps, long step,
                      const Directions *directions, double *changes) {
  const long size = eq->pattern->size;
  const long block = directions->count * size;
  const long first = steps->first_stages[step];
  double *anchor = eq->anchor;

  for (long stage = first; stage < steps->first_stages[step + 1]; stage++) {
    const double *state = enter(eq, steps, step, stage, state_before(eq, steps, step), anchor);
    double *columns = changes + (1 + stage - first) * block;

    if (!linearize(eq, state)) return false;
    set_zero(columns, block);
    copy(eq->state, state, size);
    subtract_tangents(eq, eq->form, directions, stage, columns);
    load_rate(eq, state, anchor);
    subtract_tangents(eq, eq->mass, directions, stage, columns);

    for (long c = 0; c < directions->count; c++) {
      const double *boundary =
          directions->boundary + (stage * directions->count + c) * eq->num_dirichlet;
      const double *before = changes + c * size;
      double *column = columns + c * size;

      make_anchor(steps, first, stage, before, before + block, block, size, anchor);
      add_product(eq->pattern, eq->mass_matrix, eq->shift, anchor, column);
      for (long d = 0; d < eq->num_dirichlet; d++) column[eq->dirichlet[d]] = boundary[d];
      solve(eq, column);
    }
  }
  return true;
}

/* Input:
 *   is_stop - for each step, whether the changes after it are wanted
 *   changes - [1 + MAX_STAGES][columns][size], of which the first has those of the first state
 *
 * Output:
 *   changes - the first has those of the last state
 *   stored  - [stops][columns][size]
 */
bool push(StageEquation *eq, const Steps *steps, const Directions *directions, const bool *is_stop,
          double *changes, double *stored) {
  const long block = directions->count * eq->pattern->size;

  for (long step = 0; step < steps->count; step++) {
    const long num_stages = steps->first_stages[step + 1] - steps->first_stages[step];

    if (!push_step(eq, steps, step, directions, changes)) return false;
    copy(changes, changes + num_stages * block, block);
    if (is_stop[step]) {
      copy(stored, changes, block);
      stored += block;
    }
  }
  return true;
}

/* The adjoint equations */

/* Subtracts r_p^T w, at the state and the weights that are among the variables. */
static void subtract_gradient(StageEquation *eq, const SplitForm *form, double *gradient) {
  for (long k = 0; k < form->num_factors; k++) {
    if (!term_with_unknowns(form, k, eq->state, eq->work)) continue;
    const double weighted = dot(eq->weights, eq->work, eq->pattern->size);

    axpy(gradient, -weighted, factor_gradient(form, k), form->num_symbols);
  }
  assemble(form->gradient, eq->variables, -1, gradient);
}

/* Overwrites the seed of a stage with its adjoint, whose Dirichlet rows have the reactions. */
static bool pull_stage(StageEquation *eq, const double *state, const double *anchor, double *seed,
                       double *gradient, double *by_anchor) {
  const long size = eq->pattern->size;

  if (!linearize(eq, state)) return false;
  sparse_solve_transposed(eq->lu, size, seed);
  copy(eq->weights, seed, size);
  for (long d = 0; d < eq->num_dirichlet; d++) eq->weights[eq->dirichlet[d]] = 0;

  copy(eq->state, state, size);
  subtract_gradient(eq, eq->form, gradient);
  load_rate(eq, state, anchor);
  subtract_gradient(eq, eq->mass, gradient);
  set_zero(by_anchor, size);
  add_transposed_product(eq->pattern, eq->mass_matrix, eq->shift, eq->weights, by_anchor);
  return true;
}

/* Input:
 *   adjoints - in the shape of the states: the seed of each, which is zero within a step
 *
 * Output:
 *   adjoints   - the derivative by the first state, and then the adjoint of each stage
 *   by_symbols - [stages][symbols]
 *   gradient   - [symbols + field entries], whose part for the fields gains the derivatives
 */
bool pull(StageEquation *eq, const Steps *steps, double *adjoints, double *by_symbols,
          double *gradient) {
  const long size = eq->pattern->size;
  const long num_symbols = eq->form->num_symbols;
  double *anchor = eq->anchor;
  double *by_anchor = eq->work + size;

  for (long step = steps->count - 1; step >= 0; step--) {
    const long first = steps->first_stages[step];

    for (long stage = steps->first_stages[step + 1] - 1; stage >= first; stage--) {
      const double *state = enter(eq, steps, step, stage, state_before(eq, steps, step), anchor);
      double *seed = adjoints + (1 + stage) * size;
      double of_before = 1;

      set_zero(gradient, num_symbols);
      if (!pull_stage(eq, state, anchor, seed, gradient, by_anchor)) return false;
      copy(by_symbols + stage * num_symbols, gradient, num_symbols);
      for (long j = 0; j < stage - first; j++) {
        const double factor = steps->extrapolations[stage * (MAX_STAGES - 1) + j];

        axpy(adjoints + (1 + first + j) * size, factor, by_anchor, size);
        of_before -= factor;
      }
      axpy(adjoints + first * size, of_before, by_anchor, size);
    }
  }
  return true;
}

/* Checks */

/* Writes R of each stage as the user's own forms give it, of shape [stages][size]. Unless `errors`
 * is NULL, each stage also gets the relative size of the Newton correction for that residual. */
bool substitute(StageEquation *eq, const Steps *steps, double *residuals, double *errors) {
  const long size = eq->pattern->size;
  double *anchor = eq->anchor;

  for (long step = 0; step < steps->count; step++) {
    for (long stage = steps->first_stages[step]; stage < steps->first_stages[step + 1]; stage++) {
      const double *state = enter(eq, steps, step, stage, state_before(eq, steps, step), anchor);
      double *residual = residuals + stage * size;

      set_zero(residual, size);
      copy(eq->state, state, size);
      assemble(eq->form->unsplit, eq->variables, 1, residual);
      load_rate(eq, state, anchor);
      assemble(eq->mass->unsplit, eq->variables, 1, residual);
      set_dirichlet_residual(eq, state, residual);
      if (!errors) continue;
      if (!linearize(eq, state)) return false;
      errors[stage] = newton_correction(eq, state, residual, eq->work);
    }
  }
  return true;
}

/* Writes R_u^-1 |R_u| |u| after each step, as LinearSystem.round_off estimates it. */
bool amplify(StageEquation *eq, const Steps *steps, double *results) {
  const long size = eq->pattern->size;
  double *anchor = eq->anchor;

  for (long step = 0; step < steps->count; step++) {
    const long stage = steps->first_stages[step + 1] - 1;
    const double *state = enter(eq, steps, step, stage, state_before(eq, steps, step), anchor);
    double *result = results + step * size;

    if (!linearize(eq, state)) return false;
    for (long i = 0; i < size; i++) eq->work[i] = eq->random_factors[i] * state[i];
    set_zero(result, size);
    add_product(eq->pattern, eq->jacobian, 1, eq->work, result);
    for (long i = 0; i < size; i++) result[i] *= eq->random_factors[i];
    solve(eq, result);
  }
  return true;
}
