/* Assembles a form or an expression with FFCx's kernels, from arrays that Python has packed once.
 *
 * Whatever changes between two assemblies is gathered from one array of *variables*: the unknowns,
 * the time, the state and so on. Known data are already in their places.
 */
#ifndef PDEFLOW_INTEGRAL_H
#define PDEFLOW_INTEGRAL_H

#include "kernel.h"

/* One kernel on its cells or facets. _IntegralStruct in kernels.py has the same members. */
typedef struct {
  Generated function; /* NULL ends a list of integrals */
  long num_entities;
  long num_outputs;     /* of each entity */
  long num_coordinates; /* of each entity */
  long num_coefficients;
  long num_gathered; /* the coefficients of each entity that are variables */
  long num_gathered_constants;
  const double *coordinates;         /* [entities][coordinates] */
  const int *local_indices;          /* [entities][2] of a facet, in the cells on both its sides */
  const unsigned char *permutations; /* [entities][2] of a facet, likewise */
  double *coefficients;              /* [entities][coefficients] */
  const int *slots;                  /* [gathered] the place of each among the coefficients */
  const int *sources;                /* [entities][gathered] its place among the variables */
  double *constants;
  const int *constant_slots;   /* [gathered constants] */
  const int *constant_sources; /* [gathered constants] */
  const int *targets;          /* [entities][outputs] the place of each in the result */
  double *outputs;             /* [outputs] work space, which is zero between entities */
} Integral;

static inline void gather(const Integral *integral, const double *variables) {
  const int *source = integral->sources;

  for (long i = 0; i < integral->num_gathered_constants; i++) {
    integral->constants[integral->constant_slots[i]] = variables[integral->constant_sources[i]];
  }
  for (long entity = 0; entity < integral->num_entities; entity++) {
    double *coefficients = integral->coefficients + entity * integral->num_coefficients;

    for (long i = 0; i < integral->num_gathered; i++) {
      coefficients[integral->slots[i]] = variables[*source++];
    }
  }
}

/* Adds `scale` times some integrals to a result. */
static inline void assemble(const Integral *integrals, const double *variables, double scale,
                            double *result) {
  for (const Integral *integral = integrals; integral->function; integral++) {
    const int *target = integral->targets;
    double *outputs = integral->outputs;

    gather(integral, variables);
    for (long entity = 0; entity < integral->num_entities; entity++) {
      integral->function(outputs, integral->coefficients + entity * integral->num_coefficients,
                         integral->constants,
                         integral->coordinates + entity * integral->num_coordinates,
                         integral->local_indices + 2 * entity, integral->permutations + 2 * entity,
                         NULL);
      for (long i = 0; i < integral->num_outputs; i++) {
        result[*target++] += scale * outputs[i];
        outputs[i] = 0;
      }
    }
  }
}

#endif
