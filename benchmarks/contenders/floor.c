/* A bootstrap filter for an AR(1) state, in loops that the compiler vectorises (with libmvec for exp, log and sin).
   SplitMix64 bits, Box-Muller normals, and systematic resampling at every step without a search. n is even. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static inline uint64_t splitmix64(uint64_t seed, uint64_t position) {
    uint64_t z = seed + (position + 1) * 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

static inline double uniform(uint64_t seed, uint64_t position) {
    union { uint64_t bits; double value; } one_to_two = {splitmix64(seed, position) >> 12 | 0x3FF0000000000000u};
    return 2 - one_to_two.value;
}

/* rows holds pairs: the observation, and the constant of its log density. */
double log_likelihood(const double *rows, int steps, int n, int poisson, double mu, double phi, double sigma,
                      uint64_t seed) {
    double *restrict parents = malloc(n * sizeof(double)), *restrict x = malloc(n * sizeof(double));
    double *restrict w = malloc(n * sizeof(double)), total = 0;
    int *restrict starts = malloc((n + 2) * sizeof(int)), half = n / 2;
    for (int i = 0; i < n; i++) parents[i] = mu;
    for (int t = 0; t < steps; t++) {
        uint64_t own = splitmix64(splitmix64(seed, 0), t);
        double y = rows[2 * t], scale = t ? sigma : sigma / sqrt(1 - phi * phi), top = -1e300, sum = 0;
        for (int i = 0; i < n; i++) w[i] = uniform(own, i);
        for (int i = 0; i < half; i++) {
            double radius = scale * sqrt(-2 * log(w[i])), sine = sin(M_PI * (w[half + i] - 0.5));
            x[i] = mu + phi * (parents[i] - mu) + radius * 2 * sine * sqrt(fabs(1 - sine * sine));
            x[half + i] = mu + phi * (parents[half + i] - mu) + radius * (1 - 2 * sine * sine);
        }
        if (poisson)
            for (int i = 0; i < n; i++) w[i] = y * x[i] - exp(x[i]);
        else
            for (int i = 0; i < n; i++) w[i] = -0.5 * (x[i] + y * y * exp(-x[i]));
        for (int i = 0; i < n; i++) top = fmax(top, w[i]);
        for (int i = 0; i < n; i++) sum += w[i] = exp(w[i] - top);
        total += rows[2 * t + 1] + top + log(sum / n);

        double edge = 1 - uniform(own, n), stretch = n / sum;
        memset(starts, 0, (n + 2) * sizeof(int));
        for (int i = 0; i < n; i++) {
            starts[(int)edge] = i;
            edge += w[i] * stretch;
        }
        for (int i = 0, ancestor = 0; i < n; i++) {
            ancestor = starts[i] > ancestor ? starts[i] : ancestor;
            parents[i] = x[ancestor];
        }
    }
    free(parents), free(x), free(w), free(starts);
    return total;
}
