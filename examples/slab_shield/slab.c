/* Monte Carlo transport of neutrons through a wall of polyethylene followed by a boron-loaded panel.
 *
 * A teaching model with two energy groups and isotropic scattering; its constants are of a plausible size, not
 * evaluated nuclear data. Each sample follows HISTORIES fast neutrons that enter at right angles.
 *
 *     slab POLYETHYLENE_CM PANEL_CM SAMPLES SEED
 *
 * Prints a row per sample: the dose behind the wall as a percentage of the dose without it, and the wall's
 * mass in g/cm^2.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { FAST, SLOW, HISTORIES = 100 };

typedef struct {
    double density;     /* g/cm^3 */
    double total[2];    /* collisions per cm, by group */
    double absorbed[2]; /* the chance that a collision absorbs, by group */
    double slowed;      /* the chance that a fast neutron which scatters becomes slow */
} Material;

static const Material LAYERS[2] = {
    {0.94, {0.20, 1.00}, {0.00, 0.02}, 0.30},
    {2.50, {0.20, 6.00}, {0.02, 0.95}, 0.02},
};
static const double DOSE[2] = {1.0, 0.3}; /* per neutron, by group */

static uint64_t state;

/* Uniform on (0, 1), by SplitMix64. */
static double uniform(void) {
    uint64_t z = state += 0x9E3779B97F4A7C15u;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return ((double)((z ^ (z >> 31)) >> 12) + 0.5) / 4503599627370496.0;
}

/* The dose that one neutron carries out of the back of the wall. */
static double follow(const double edges[3]) {
    double depth = 0, cosine = 1;
    int layer = 0, group = FAST;
    while (layer == 0 || layer == 1) {
        const Material *material = &LAYERS[layer];
        depth -= cosine * log(uniform()) / material->total[group];
        if (depth >= edges[layer + 1]) {
            depth = edges[++layer];
        } else if (depth <= edges[layer]) {
            depth = edges[layer--];
        } else if (uniform() < material->absorbed[group]) {
            return 0;
        } else {
            if (uniform() < material->slowed) group = SLOW;
            cosine = 2 * uniform() - 1;
        }
    }
    return layer == 2 ? DOSE[group] : 0;
}

static double argument(const char *text) {
    char *end;
    double value = strtod(text, &end);
    if (end == text || *end || !(value >= 0 && value < 1e15)) {
        fprintf(stderr, "slab: expected a number from 0 to 1e15, got '%s'\n", text);
        exit(2);
    }
    return value;
}

int main(int count, char **words) {
    if (count != 5) {
        fprintf(stderr, "usage: slab POLYETHYLENE_CM PANEL_CM SAMPLES SEED\n");
        return 2;
    }
    double polyethylene = argument(words[1]), panel = argument(words[2]), samples = argument(words[3]);
    double edges[3] = {0, polyethylene, polyethylene + panel};
    double mass = polyethylene * LAYERS[0].density + panel * LAYERS[1].density;
    state = (uint64_t)argument(words[4]);

    printf("dose,mass\n");
    for (long sample = 0; sample < samples; sample++) {
        double dose = 0;
        for (int history = 0; history < HISTORIES; history++) dose += follow(edges);
        printf("%.17g,%.17g\n", 100 * dose / HISTORIES, mass);
    }
    return 0;
}
