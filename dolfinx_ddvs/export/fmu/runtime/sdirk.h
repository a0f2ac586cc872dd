/* Steps with error control for G(g, X, X') = 0, by a singly diagonally implicit Runge-Kutta method
   of five stages and order 4. It is L-stable, and its last stage is the step's end, so it suits
   stiff modes and those with no mass. An embedded method of order 3 gives the error. */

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

#define STAGE_ITERATIONS 10
/* The share of a step's tolerance that Newton's method may leave in a stage. */
#define NEWTON_SHARE 0.01
#define SAFETY 0.85
#define MOST_GROWTH 4.0
#define MOST_SHRINKAGE 0.1
/* A step below this share of the time so far, or this many attempts, mean a solution that blows up.
 */
#define SHORTEST_STEP 1e-15
#define MOST_ATTEMPTS 1000000

typedef struct {
    double *slopes; /* (STAGES, SIZE) */
    double *from, *end, *g;
} Stages;

/* Tries one step from x, to s->end. Returns the excess of its error, or NaN if Newton fails. */
static double attempt(Instance *self, Equation *q, Stages *s, const double *x, double t, double h) {
    double inverse = 1 / (DIAGONAL * h);
    signals_at(self, t + h / 2, s->g);
    memcpy(s->end, x, sizeof(double) * SIZE), memset(q->rates, 0, sizeof(double) * SIZE);
    linearise(q, s->g, x, q->rates, 1), set_allowed(q, x);
    if (!factor_sum(q, 1, inverse, &q->factors)) return NAN;
    for (size_t k = 0; k < STAGES; k++) {
        double size = INFINITY, before;
        memcpy(s->from, x, sizeof(double) * SIZE);
        for (size_t j = 0; j < k; j++)
            add(SIZE, h * STAGE_WEIGHTS[k][j], s->slopes + j * SIZE, s->from);
        for (int i = 0; k && i < SIZE; i++) /* the guess is on the line through the last stage */
            s->end[i] = x[i] + (s->end[i] - x[i]) * STAGE_TIMES[k] / STAGE_TIMES[k - 1];
        signals_at(self, t + h * STAGE_TIMES[k], s->g), constrain(s->g, s->end);
        for (int iteration = 0; size > NEWTON_SHARE; iteration++) {
            before = size, size = correction(q, s->g, s->end, s->from, inverse, q->change);
            if (!(size < before) && size <= 1) break; /* rounding */
            if (!(size < before) || iteration == STAGE_ITERATIONS) return NAN;
            add(SIZE, -1, q->change, s->end);
        }
        for (int i = 0; i < SIZE; i++) s->slopes[k * SIZE + i] = inverse * (s->end[i] - s->from[i]);
    }
    /* The step's own matrix damps the estimate in the stiff modes, as it does their true error. */
    memset(q->trial, 0, sizeof(double) * SIZE);
    for (size_t k = 0; k < STAGES; k++)
        add(SIZE, h * ERROR_WEIGHTS[k], s->slopes + k * SIZE, q->trial);
    for (size_t i = 0; i < MODES; i++)
        q->change[FIXED + i] = inverse * dot(SIZE, q->mass + i * SIZE, q->trial);
    solve_band(&q->factors, q->change + FIXED);
    return excess(q, q->change);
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
                 "thermal runaway, or a term is no longer finite.",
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
