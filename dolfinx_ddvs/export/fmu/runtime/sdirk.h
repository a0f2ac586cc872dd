/* Steps with error control for G(g, X, X') = 0, by a singly diagonally implicit Runge-Kutta method
   of five stages and order 4. It is L-stable, and its last stage is the step's end, so it suits
   stiff modes and those with no mass. An embedded method of order 3 gives the error.

   Latent heat is stepped by its enthalpy, so that what is stored is what came in. */

#define STAGES 5
#define DIAGONAL 0.25
static const double STAGE_TIMES[STAGES] = {0.25, 0.75, 0.55, 0.5, 1};
static const double STAGE_WEIGHTS[STAGES][STAGES - 1] = {
    {0},
    {1. / 2},
    {17. / 50, -1. / 25},
    {371. / 1360, -137. / 2720, 15. / 544},
    {25. / 24, -49. / 48, 125. / 16, -85. / 12},
};
static const double ERROR_WEIGHTS[STAGES] = {-3. / 16, -27. / 32, 25. / 32, 0, 1. / 4};
/* These give the slope at the start to third order. Its residual there shows a term that switches
   before the first stage. */
static const double START_WEIGHTS[STAGES] = {173. / 64, 149. / 128, -375. / 128, 0, 1. / 16};

#define STAGE_ITERATIONS 10
/* The share of a step's tolerance that Newton's method may leave in a stage. */
#define NEWTON_SHARE 0.01
/* A step that passes over a peak counts as having this error, which about halves it. */
#define SKIPPING_ERROR 16.0
#define SAFETY 0.85
#define MOST_GROWTH 4.0
#define MOST_SHRINKAGE 0.1
/* A step below this share of the time so far, or this many attempts, mean a solution that blows up.
 */
#define SHORTEST_STEP 1e-15
#define MOST_ATTEMPTS 1000000

typedef struct {
    double *slopes, *values; /* (STAGES, SIZE) */
    double *from, *end, *g, *first_g;
    /* A stage's slope is these times the stages' changes, over h DIAGONAL. */
    double weights[STAGES][STAGES];
} Stages;

static void new_stages(Instance *self, Stages *s) {
    s->slopes = zeros(self, STAGES, SIZE), s->values = zeros(self, STAGES, SIZE);
    s->from = zeros(self, SIZE, 1), s->end = zeros(self, SIZE, 1);
    s->g = zeros(self, SIGNAL_RESULTS, 1), s->first_g = zeros(self, SIGNAL_RESULTS, 1);
    for (int k = 0; k < STAGES; k++) {
        s->weights[k][k] = 1;
        for (int j = 0; j < k; j++)
            add(STAGES, -STAGE_WEIGHTS[k][j] / DIAGONAL, s->weights[j], s->weights[k]);
    }
}

/* Newton's method for the stage s->end with the step's one matrix. Returns 0 if it fails. */
static int iterate_stage(Equation *q, Stages *s, double inverse) {
    double size = INFINITY, before;
    for (int iteration = 0; size > NEWTON_SHARE; iteration++) {
        before = size, size = correction(q, s->g, s->end, s->from, inverse, q->change);
        if (!(size < before) && size <= 1) break; /* rounding */
        if (!(size < before) || iteration == STAGE_ITERATIONS) return 0;
        add(SIZE, -1, q->change, s->end);
    }
    return 1;
}

/* The excess of the error that the stages' slopes stand for, times `factors`, at x under g. With
   `whole`, they are to satisfy the equation there, and otherwise to vanish. The step's own matrix
   damps the estimate in the stiff modes, as it does their true error. */
static double error_of(Equation *q, Stages *s, const double *factors, int whole, const double *g,
                       const double *x, double h) {
    double weights[STAGES] = {0}, scale = whole ? 1 : 1 / DIAGONAL, *out = q->change + FIXED;
    Balance b = {g, x, x, scale / (DIAGONAL * h), STAGES, s->values, weights, NULL};
    memset(q->trial, 0, sizeof(double) * SIZE);
    for (size_t k = 0; k < STAGES; k++) {
        add(SIZE, scale * factors[k], s->slopes + k * SIZE, q->trial);
        add(STAGES, factors[k], s->weights[k], weights);
    }
    if (whole) residual(q, g, x, q->trial, out);
    for (size_t i = 0; !whole && i < MODES; i++) out[i] = dot(SIZE, q->mass + i * SIZE, q->trial);
    add_earlier_heat(q, &b, x, out);
    solve_band(LATENT ? &q->sensible : &q->factors, out);
    return excess(q, q->change);
}

/* Tries one step from x, to s->end. Returns the excess of its error, or NaN if Newton fails. */
static double attempt(Instance *self, Equation *q, Stages *s, const double *x, double t, double h) {
    double inverse = 1 / (DIAGONAL * h), error;
    Balance b = {s->g, x, s->from, inverse, 0, s->values, NULL, NULL};
    signals_at(self, t + h / 2, s->g), set_allowed(q, x);
    memcpy(s->end, x, sizeof(double) * SIZE), memcpy(s->from, x, sizeof(double) * SIZE);
    if (!(LATENT ? begin_balance(q, &b, x) : factor_balance(q, &b, x, &q->factors))) return NAN;
    for (size_t k = 0; k < STAGES; k++) {
        memcpy(s->from, x, sizeof(double) * SIZE);
        for (size_t j = 0; j < k; j++)
            add(SIZE, h * STAGE_WEIGHTS[k][j], s->slopes + j * SIZE, s->from);
        for (int i = 0; k && i < SIZE; i++) /* the guess is on the line through the last stage */
            s->end[i] = x[i] + (s->end[i] - x[i]) * STAGE_TIMES[k] / STAGE_TIMES[k - 1];
        signals_at(self, t + h * STAGE_TIMES[k], s->g), constrain(s->g, s->end);
        b.count = (int)k, b.weights = s->weights[k];
        if (!(LATENT ? iterate_balance(q, &b, s->end, k ? s->values + (k - 1) * SIZE : x)
                     : iterate_stage(q, s, inverse)))
            return NAN;
        memcpy(s->values + k * SIZE, s->end, sizeof(double) * SIZE);
        for (int i = 0; i < SIZE; i++) s->slopes[k * SIZE + i] = inverse * (s->end[i] - s->from[i]);
    }
    if (LATENT) linearise(q, s->g, x, q->rates, 0); /* the mass with no stores */
    error = error_of(q, s, ERROR_WEIGHTS, 0, s->g, x, h);
    if (!SWITCHING || !(error <= 1)) return error;
    signals_at(self, t, s->first_g);
    error = apply(OP_MAX, error, error_of(q, s, START_WEIGHTS, 1, s->first_g, x, h), 0);
    return error <= 1 && skips_peak(q, s->first_g, x, s->g, s->end, h) ? SKIPPING_ERROR : error;
}

/* Takes x from t to t1, between which no signal switches. */
static void integrate(Instance *self, Equation *q, Stages *s, double *x, double t, double t1) {
    double *wanted = &self->state.step_size, longest = LONGEST_STEP * fmax(1, (t1 - t) / WINDOW);
    for (long attempts = 0; t < t1; attempts++) {
        double gap = t1 - t, shortest = SHORTEST_STEP * fmax(fabs(t), 1e-6 * WINDOW), error, change;
        double h = fmin(*wanted, longest);
        if (!(h > shortest) || attempts > MOST_ATTEMPTS)
            fail(self,
                 "The solution cannot be followed past t = %g. It blows up there, as in "
                 "thermal runaway, or a term is no longer finite, or has a peak too narrow to "
                 "follow.",
                 t);
        h = gap <= 1.1 * h ? gap : fmin(h, gap / 2);
        while (h > 1e3 * shortest && signals_vary(self) &&
               (signal_flags(self, t, t + h) & (FEATURE | WAVE)))
            h /= 2;
        error = attempt(self, q, s, x, t, h);
        change =
            isnan(error) ? 0.3 : fmin(MOST_GROWTH, fmax(MOST_SHRINKAGE, SAFETY / pow(error, 0.25)));
        /* A step that was cut short says nothing against a longer one. */
        *wanted = change >= 1 ? fmax(*wanted, h * change) : h * change;
        if (error <= 1) memcpy(x, s->end, sizeof(double) * SIZE), t = h == gap ? t1 : t + h;
    }
}
