/* Runs an FFCx expression kernel over many points, without DOLFINx's cost per cell. */
#include <stddef.h>

typedef void (*kernel)(double *result, const double *coefficients, const double *constants,
                       const double *geometry, const int *entity,
                       const unsigned char *permutation, void *custom);

/* `inputs` and `outputs` have one row per quantity and one column per point. */
void evaluate(kernel function, size_t points, size_t input_count, size_t output_count,
              const double *inputs, const double *constants, double *outputs) {
  double input[input_count + 1], output[output_count];
  for (size_t j = 0; j < output_count; j++) output[j] = 0.0; /* the kernel adds to its result */
  for (size_t point = 0; point < points; point++) {
    for (size_t i = 0; i < input_count; i++) input[i] = inputs[i * points + point];
    function(output, input, constants, NULL, NULL, NULL, NULL);
    for (size_t j = 0; j < output_count; j++) {
      outputs[j * points + point] = output[j];
      output[j] = 0.0;
    }
  }
}
