/* The yardstick for the stack walk: bicubic B-splines with three components, padded to one
   four-lane vector so that each tap is a single fused multiply-add. */
#include <math.h>

typedef double lanes __attribute__((vector_size(32), aligned(8)));

static inline lanes weights(double t) {
    const lanes c0 = {1. / 6, 4. / 6, 1. / 6, 0}, c1 = {-.5, 0, .5, 0};
    const lanes c2 = {.5, -1, .5, 0}, c3 = {-1. / 6, .5, -.5, 1. / 6};
    return c0 + t * (c1 + t * (c2 + t * c3));
}

/* `table` is (n + 3) x (n + 3) with a periodic halo; n is a power of two. */
void walk(lanes *restrict points, long count, const lanes *restrict table, long n, double scale) {
    for (long p = 0; p < count; p++) {
        lanes point = points[p];
        double x = point[0] * scale, y = point[1] * scale, i = floor(x), j = floor(y);
        lanes wx = weights(x - i), wy = weights(y - j);
        const lanes *row = table + ((long)i & (n - 1)) * (n + 3) + ((long)j & (n - 1));
        for (int a = 0; a < 4; a++, row += n + 3)
            point += wx[a] * (wy[0] * row[0] + wy[1] * row[1] + wy[2] * row[2] + wy[3] * row[3]);
        points[p] = point;
    }
}
