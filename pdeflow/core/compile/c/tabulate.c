/* Assembles the same integrals for many values of their variables. */
#include "integral.h"

/* Adds to each of `count` rows of `results` the integrals at the same row of `variables`. */
void tabulate(const Integral *integrals, long count, const double *variables, long num_variables,
              double *results, long num_results) {
  for (long row = 0; row < count; row++) {
    assemble(integrals, variables + row * num_variables, 1, results + row * num_results);
  }
}
