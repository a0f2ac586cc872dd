/* The linear algebra of small systems. Dense matrices are stored by rows. */

static size_t row_start(const Matrix *m, int i) {
    return m->starts ? (size_t)m->starts[i] : (size_t)i * m->width;
}

static inline int column_of(const Matrix *m, int i, size_t entry) {
    return m->columns ? m->columns[entry] : (int)(entry - (size_t)i * m->width);
}

static double dot(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* y += factor x */
static void add(int n, double factor, const double *x, double *y) {
    if (factor != 0)
        for (int i = 0; i < n; i++) y[i] += factor * x[i];
}

/* Row i of m, times x */
static double row_times(const Matrix *m, int i, const double *x) {
    size_t k = row_start(m, i), end = row_start(m, i + 1);
    double sum = 0;
    if (!m->columns) return dot(m->width, m->values + k, x);
    for (; k < end; k++) sum += m->values[k] * x[m->columns[k]];
    return sum;
}

/* y = m x */
static inline void times_vector(const Matrix *m, const double *x, double *y) {
    for (int i = 0; i < m->height; i++) y[i] = row_times(m, i, x);
}

/* y += factor times row i of m */
static inline void add_row(const Matrix *m, int i, double factor, double *y) {
    size_t k = row_start(m, i), end = row_start(m, i + 1);
    if (!m->columns) add(m->width, factor, m->values + k, y);
    else
        for (; k < end; k++) y[m->columns[k]] += factor * m->values[k];
}

/* c = a b, where a is (height, inner) and b is (inner, width). */
static inline void multiply(int height, int inner, int width, const double *a, const double *b,
                            double *c) {
    memset(c, 0, sizeof(double) * height * width);
    for (int i = 0; i < height; i++)
        for (int k = 0; k < inner; k++)
            add(width, a[(size_t)i * inner + k], b + (size_t)k * width, c + (size_t)i * width);
}

static inline void transpose(int n, double *a) {
    for (size_t i = 0; i < (size_t)n; i++)
        for (size_t j = 0; j < i; j++) {
            double kept = a[i * n + j];
            a[i * n + j] = a[j * n + i], a[j * n + i] = kept;
        }
}

/* A matrix with entries at most `reach` from its diagonal, with room for the LU factors of
   partial pivoting. Row i ends before column ends[i]. A dense matrix has a reach of n. */
typedef struct {
    int n, reach, width, *pivots, *ends;
    double *values;
} Band;

static Band new_band(Instance *self, int n, int reach) {
    Band band;
    band.n = n, band.reach = reach, band.width = 3 * reach + 1 < n ? 3 * reach + 1 : n;
    band.pivots = (int *)take(self, n, sizeof(int));
    band.ends = (int *)take(self, n, sizeof(int));
    band.values = zeros(self, n, band.width);
    return band;
}

/* Row i, to be indexed by column. */
static double *band_row(const Band *band, int i) {
    return band->values + (size_t)i * band->width -
           (band->width < band->n && i > band->reach ? i - band->reach : 0);
}

static int band_end(const Band *band, int k) {
    return k + band->reach + 1 < band->n ? k + band->reach + 1 : band->n;
}

/* Returns 0 if the matrix is singular. */
static int factor_band(Band *band) {
    for (int i = 0; i < band->n; i++) {
        int end = band_end(band, i);
        while (end > i + 1 && band_row(band, i)[end - 1] == 0) end--;
        band->ends[i] = end;
    }
    for (int k = 0; k < band->n; k++) {
        int best = k, last = band_end(band, k), end;
        double *top = band_row(band, k), *pivot;
        for (int i = k + 1; i < last; i++)
            if (fabs(band_row(band, i)[k]) > fabs(band_row(band, best)[k])) best = i;
        pivot = band_row(band, band->pivots[k] = best);
        if (!(fabs(pivot[k]) > 0)) return 0;
        end = band->ends[best] > band->ends[k] ? band->ends[best] : band->ends[k];
        band->ends[k] = band->ends[best] = end;
        for (int j = k; best != k && j < end; j++) {
            double kept = top[j];
            top[j] = pivot[j], pivot[j] = kept;
        }
        for (int i = k + 1; i < last; i++) {
            double *row = band_row(band, i);
            if (row[k] == 0) continue;
            row[k] /= top[k];
            add(end - k - 1, -row[k], top + k + 1, row + k + 1);
            if (band->ends[i] < end) band->ends[i] = end;
        }
    }
    return 1;
}

/* Replaces a load by the solution. */
static void solve_band(const Band *band, double *x) {
    for (int k = 0; k < band->n; k++) {
        double value = x[band->pivots[k]];
        x[band->pivots[k]] = x[k], x[k] = value;
        for (int i = k + 1, last = band_end(band, k); i < last; i++)
            x[i] -= band_row(band, i)[k] * value;
    }
    for (int k = band->n - 1; k >= 0; k--) {
        const double *row = band_row(band, k);
        x[k] = (x[k] - dot(band->ends[k] - k - 1, row + k + 1, x + k + 1)) / row[k];
    }
}
