static real larger(real a, real b) { return a > b ? a : b; }

static real smaller(real a, real b) { return a < b ? a : b; }

/* In this order a NaN stays NaN. */
static real clip(real value, real low, real high) { return smaller(high, larger(low, value)); }

static int is_finite(real value) { return magnitude(value) < OPEN; }

/* 2 * size + 1 operations. The two sums do not wait for each other. */
static inline real dot(const real *a, const real *b, int size)
{
    real even = 0, odd = 0;
    for (; size >= 4; size -= 4, a += 4, b += 4) {
        even += a[0] * b[0] + a[2] * b[2];
        odd += a[1] * b[1] + a[3] * b[3];
    }
    if (size >= 2) {
        even += a[0] * b[0];
        odd += a[1] * b[1];
    }
    if (size & 1) even += a[size - 1] * b[size - 1];
    return even + odd;
}

static inline void accumulate(real *sum, real weight, const real *row, int size)
{
    int j;
    for (j = 0; j + 1 < size; j += 2) {
        const real even = sum[j] + weight * row[j], odd = sum[j + 1] + weight * row[j + 1];
        sum[j] = even;
        sum[j + 1] = odd;
    }
    if (j < size) sum[j] += weight * row[j];
}

static void clear(real *vector, int size) { memset(vector, 0, (size_t)size * sizeof *vector); }
