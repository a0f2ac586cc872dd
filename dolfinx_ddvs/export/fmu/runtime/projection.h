/* A linear model at the instance's parameters, as one small dense system.

   The coordinates are FIXED known ones, for boundary and initial values, and then MODES unknown
   ones c. With the signals g,  (M c + carried g)' + K c = loads g,  and M c + carried g starts
   from the last of the `carried` vectors. A large model is projected on its solutions at a few
   shifts, which span a rational Krylov space. */

#define SIZE (FIXED + MODES)
#define COLUMNS (2 * SIGNALS + 1)
/* A new vector that keeps less than this share of its length adds nothing to the space. */
#define DEPENDENT 1e-13

typedef struct {
    int n;
    double *stiffness, *mass; /* (n, n) */
    double *columns;          /* (COLUMNS, n): the loads, then the carried vectors */
    double *shapes;           /* (n, READINGS): what each unknown adds to the readings */
    double *direct;           /* (SIGNALS, READINGS): and what each signal adds */
} Projection;

/* The matrix on PATTERN that is a weighted sum of terms. */
static Matrix assemble(Instance *self, const Matrix *terms, const double *weights) {
    Matrix sum = PATTERN;
    double *values = zeros(self, terms->width, 1);
    for (int q = 0; q < terms->height; q++) add_row(terms, q, weights[q], values);
    sum.values = values;
    return sum;
}

/* Factors the unknowns' block of stiffness + shift mass. */
static Band factor_shifted(Instance *self, const Matrix *stiffness, const Matrix *mass,
                           double shift) {
    Band band = new_band(self, MODES, REACH);
    for (int i = 0; i < MODES; i++)
        for (size_t k = row_start(mass, i); k < row_start(mass, i + 1); k++) {
            int j = column_of(mass, i, k) - FIXED;
            if (j >= 0) band_row(&band, i)[j] = stiffness->values[k] + shift * mass->values[k];
        }
    if (!factor_band(&band)) fail(self, "The reduced system is singular at these parameters.");
    return band;
}

/* Makes vector n of the basis orthonormal to those before it. Returns 0 if it depends on them. */
static int orthonormalise(int n, double *basis) {
    double *v = basis + (size_t)n * SIZE, before = sqrt(dot(SIZE, v, v)), after;
    for (int pass = 0; pass < 2; pass++)
        for (const double *other = basis; other < v; other += SIZE)
            add(SIZE, -dot(SIZE, other, v), other, v);
    after = sqrt(dot(SIZE, v, v));
    if (!(after > DEPENDENT * before)) return 0;
    for (int i = 0; i < SIZE; i++) v[i] /= after;
    return 1;
}

/* Fills `basis` (at most STATES, SIZE) with a chain for each shift and column; returns its size. */
static int krylov(Instance *self, const Matrix *stiffness, const Matrix *mass,
                  const double *columns, double *basis) {
    Block *mark = self->blocks;
    Band bands[SHIFT_COUNT + 1];
    double *loads = zeros(self, (size_t)SHIFT_COUNT * COLUMNS, MODES);
    int n = 0;
    for (int s = 0; s < SHIFT_COUNT; s++) {
        bands[s] = factor_shifted(self, stiffness, mass, SHIFTS[s]);
        memcpy(loads + (size_t)s * COLUMNS * MODES, columns, sizeof(double) * COLUMNS * MODES);
    }
    for (int step = 0; step < KRYLOV_STEPS; step++)
        for (int chain = 0; chain < SHIFT_COUNT * COLUMNS && n < STATES; chain++) {
            double *load = loads + (size_t)chain * MODES, *v = basis + (size_t)n * SIZE;
            if (dot(MODES, load, load) == 0) continue;
            memcpy(v + FIXED, load, sizeof(double) * MODES);
            solve_band(bands + chain / COLUMNS, v + FIXED);
            if (orthonormalise(n, basis)) times_vector(mass, v, load), n++;
            else memset(load, 0, sizeof(double) * MODES);
        }
    release(self, mark);
    return n;
}

/* The components of a load along the basis, which is NULL if it is the modes themselves. */
static void restrict_load(int n, const double *basis, const double *load, double *components) {
    for (int i = 0; i < n; i++)
        components[i] = basis ? dot(MODES, basis + (size_t)i * SIZE + FIXED, load) : load[i];
}

static Projection project(Instance *self) {
    Projection p;
    Matrix stiffness, mass;
    double *table = zeros(self, table_rows(&COEFFICIENTS), 1);
    double *weight = zeros(self, COEFFICIENTS.result_count, 1);
    double *columns = zeros(self, COLUMNS, MODES), *known = zeros(self, SIGNALS + 1, SIZE);
    double *load = zeros(self, MODES, 1), *unit = zeros(self, SIZE, 1), *basis = NULL;

    /* The coefficients are those of the stiffness, the mass, the loads and the fixed fields. */
    memcpy(table, self->state.parameters, sizeof(double) * PARAMETERS);
    evaluate(&COEFFICIENTS, table, weight);
    for (int q = 0; q < COEFFICIENTS.result_count; q++)
        if (!isfinite(weight[q]))
            fail(self, "A coefficient of the forms is not finite at these parameter values. "
                       "Keep the parameters inside their ranges.");
    stiffness = assemble(self, &STIFFNESS_TERMS, weight), weight += STIFFNESS_TERMS.height;
    mass = assemble(self, &MASS_TERMS, weight), weight += MASS_TERMS.height;
    for (int q = 0; q < LOAD_TERMS.height; q++)
        add_row(&LOAD_TERMS, q, *weight++, columns + (size_t)LOAD_SIGNALS[q] * MODES);
    for (int q = 0; q < FIXED; q++) known[(size_t)FIXED_SIGNALS[q] * SIZE + q] = *weight++;
    for (size_t k = 0; k <= SIGNALS; k++)
        times_vector(&mass, known + k * SIZE, columns + (SIGNALS + k) * MODES);

    p.direct = zeros(self, SIGNALS, READINGS);
    for (size_t k = 0; k < SIGNALS; k++) {
        times_vector(&stiffness, known + k * SIZE, load);
        add(MODES, -1, load, columns + k * MODES);
    }
    if (STEADY) {
        Band band = factor_shifted(self, &stiffness, &mass, 0);
        for (size_t k = 0; k < SIGNALS; k++) {
            memcpy(known + k * SIZE + FIXED, columns + k * MODES, sizeof(double) * MODES);
            solve_band(&band, known + k * SIZE + FIXED);
        }
    }
    for (size_t k = 0; k < SIGNALS; k++)
        times_vector(&READING_ROWS, known + k * SIZE, p.direct + k * READINGS);

    p.n = STATES;
    if (SHIFT_COUNT) {
        basis = zeros(self, STATES, SIZE);
        p.n = krylov(self, &stiffness, &mass, columns, basis);
    }
    p.stiffness = zeros(self, p.n, p.n), p.mass = zeros(self, p.n, p.n);
    p.columns = zeros(self, COLUMNS, p.n), p.shapes = zeros(self, p.n, READINGS);
    for (size_t j = 0; j < (size_t)p.n; j++) {
        const double *v = basis ? basis + j * SIZE : unit;
        unit[FIXED + j] = 1;
        times_vector(&stiffness, v, load), restrict_load(p.n, basis, load, p.stiffness + j * p.n);
        times_vector(&mass, v, load), restrict_load(p.n, basis, load, p.mass + j * p.n);
        times_vector(&READING_ROWS, v, p.shapes + j * READINGS);
        unit[FIXED + j] = 0;
    }
    transpose(p.n, p.stiffness), transpose(p.n, p.mass);
    for (size_t k = 0; k < COLUMNS; k++)
        restrict_load(p.n, basis, columns + k * MODES, p.columns + k * p.n);
    return p;
}
