/* The engine of a linear model:  x' = -R x + B g + drift,  readings = C x + D g + rest.

   The state is the change from the initial value, so that a solver's relative tolerance applies
   to a rise in temperature and not to 293 K. Its scale is its effect on the outputs. R is
   diagonal for a symmetric problem, and else it is one dense block. */

#include "eigen.h"
#include "exponential.h"
#include "projection.h"

/* A signal is followed by polynomials of this degree, to this share of its size. */
#define DEGREE 5
#define FIT_TOLERANCE 1e-9
/* Where the signals have no hidden feature, a fit that needs more halvings is fitting noise. */
#define MOST_HALVINGS 12
/* The shortest piece beside a pole or a root's singularity, as a share of the window. */
#define SHORTEST_PIECE 1e-13
#define MOST_PIECES 10000000
/* Step sizes whose exponentials are kept. */
#define KEPT_STEPS 12
/* Modes faster than INSTANT / SHIFT follow their load at once, in a model that is MASSLESS in
   places. In any other they are rounding, and are slowed to it. A dense block cannot part with such
   modes, so they are given this time constant. It is above the root of rounding, by which a
   constraint's defective eigenvalue splits. */
#define LAG 1e-7
/* A change of 1 in a state moves an output by this share of the output's whole response. */
#define STATE_UNIT 0.1
/* A response is taken to be no smaller than this share of the output's initial value. */
#define SMALLEST_RESPONSE 1e-6

typedef struct {
    double h, *phi;
    int count;
} Exponentials;

typedef struct Engine {
    int n, block;                   /* the states in use, and the size of R's blocks: 1 or n */
    double *rates;                  /* (n, block) */
    double *forcing, *drift;        /* (SIGNALS, n) and (n) */
    double *shapes, *direct, *rest; /* (n, READINGS), (SIGNALS, READINGS) and (READINGS) */
    double *loads, *samples, *work;
    Exponentials kept[KEPT_STEPS];
    int oldest;
} Engine;

/* y += factor m x, for a matrix with the blocks of R. */
static void add_blocks(const Engine *e, double factor, const double *m, size_t stride,
                       const double *x, double *y) {
    if (e->block == 1)
        for (int i = 0; i < e->n; i++) y[i] += factor * m[i * stride] * x[i];
    else
        for (int i = 0; i < e->n; i++) y[i] += factor * dot(e->n, m + (size_t)i * e->n, x);
}

/* An insulated body keeps its heat only if its slowest rate is exactly 0. */
static void zero_still_rates(Engine *e) {
    double fastest = SHIFT;
    for (int i = 0; i < e->n; i++) fastest = fmax(fastest, e->rates[i]);
    for (int i = 0; i < e->n; i++)
        if (fabs(e->rates[i]) < STILL * SHIFT && e->rates[i] < RATE_ROUNDING * fastest)
            e->rates[i] = 0;
}

/* Sets R, and turns the projection's columns and shapes into those of the modes. */
static int to_modes(Instance *self, Engine *e, Projection *p, const double *shifted) {
    size_t n = p->n;
    double *constants = zeros(self, n, 1), *rows = zeros(self, n, n), *column = zeros(self, n, 1);
    if (!SYMMETRIC || !diagonalise(self, p->n, shifted, p->mass, constants, rows)) return 0;
    e->block = 1;
    multiply(p->n, p->n, READINGS, rows, p->shapes, e->shapes);
    for (size_t k = 0; k < COLUMNS; k++) {
        for (size_t i = 0; i < n; i++) column[i] = dot(p->n, rows + i * n, p->columns + k * n);
        memcpy(p->columns + k * n, column, sizeof(double) * n);
    }
    for (size_t i = 0; i < n; i++) {
        double constant = fmax(constants[i], INSTANT / SHIFT);
        int instant = MASSLESS && constant > constants[i];
        for (size_t k = 0; instant && k < SIGNALS; k++)
            add(READINGS, p->columns[k * n + i], e->shapes + i * READINGS,
                e->direct + k * READINGS);
        for (size_t k = 0; k < COLUMNS; k++) p->columns[k * n + i] *= instant ? 0 : 1 / constant;
        e->rates[i] = instant ? 100 * SHIFT : 1 / constant - SHIFT; /* idle, or a mode */
    }
    zero_still_rates(e);
    return 1;
}

/* Sets R = M^-1 K, and applies M^-1 to the projection's columns. */
static void to_dense(Instance *self, Engine *e, Projection *p, const double *shifted) {
    size_t n = p->n;
    Band mass = new_band(self, p->n, p->n);
    memcpy(mass.values, p->mass, sizeof(double) * n * n);
    add(p->n * p->n, (MASSLESS ? LAG : INSTANT) / SHIFT, shifted, mass.values);
    if (!factor_band(&mass)) fail(self, "The reduced system is singular at these parameters.");
    e->block = p->n;
    memcpy(e->shapes, p->shapes, sizeof(double) * n * READINGS);
    memcpy(e->rates, p->stiffness, sizeof(double) * n * n);
    transpose(p->n, e->rates);
    for (size_t j = 0; j < n; j++) solve_band(&mass, e->rates + j * n);
    transpose(p->n, e->rates);
    for (size_t k = 0; k < COLUMNS; k++) solve_band(&mass, p->columns + k * n);
}

/* The exponentials of each block for the step h, which rounding of the time t may have blurred. */
static const Exponentials *exponentials_for(Instance *self, Engine *e, double h, double t,
                                            int count) {
    Exponentials *found = e->kept;
    size_t area = (size_t)e->block * e->block;
    for (; found < e->kept + KEPT_STEPS; found++)
        if (found->count == count &&
            fabs(found->h - h) <= fmin(4 * DBL_EPSILON * fabs(t), 1e-9 * h))
            return found;
    found = e->kept + e->oldest;
    e->oldest = (e->oldest + 1) % KEPT_STEPS;
    if (!found->phi) found->phi = zeros(self, (size_t)(DEGREE + 2) * e->block, e->n);
    for (size_t i = 0; i < (size_t)e->n; i += e->block)
        exponentials(e->block, e->rates + i, h, count, found->phi + i * (count + 1) * area,
                     e->work);
    found->h = h, found->count = count;
    return found;
}

/* Advances x by h, under the first `count` rows of e->loads as a polynomial's coefficients. */
static void propagate(Instance *self, Engine *e, double h, double t, int count, double *x) {
    const Exponentials *step = exponentials_for(self, e, h, t, count);
    size_t area = (size_t)e->block * e->block;
    double *change = e->work;
    memset(change, 0, sizeof(double) * e->n);
    add_blocks(e, 1, step->phi, count + 1, x, change);
    for (size_t k = 0; k < (size_t)count; k++)
        add_blocks(e, step->h * factorial((int)k), step->phi + (k + 1) * area, count + 1,
                   e->loads + k * e->n, change);
    add(e->n, 1, change, x);
}

/* load = B g + share drift */
static void load_of(const Engine *e, const double *g, double share, double *load) {
    for (int i = 0; i < e->n; i++) load[i] = share * e->drift[i];
    for (size_t k = 0; k < SIGNALS; k++) add(e->n, g[k], e->forcing + k * e->n, load);
}

/* Only a projection of a problem that is not symmetric can grow faster than the problem does. */
static void check_growth(Instance *self, Engine *e) {
    /* Long enough to tell growth from a passing hump of exp(10), and short enough not to overflow.
     */
    double h = fmin(100 * WINDOW, 300 / fmax(GROWTH_LIMIT, DBL_MIN)), hump = 10;
    const double *phi = exponentials_for(self, e, h, 0, 1)->phi;
    for (size_t i = 0; i < (size_t)e->n * e->n; i++)
        if (!(log(1 + fabs(phi[i])) <= GROWTH_LIMIT * h + hump))
            fail(self, "At these parameters the reduced system has a mode that grows faster than "
                       "any seen in training. Reduce again with a smaller tol.");
}

/* Gives each block the unit in which its largest effect on a reading is STATE_UNIT of that
   output's response to the start or to one signal's swing, so that fast, faint modes do not
   hold a solver back. */
static void scale_states(Instance *self, Engine *e) {
    size_t n = e->n;
    double *x = zeros(self, n, 1), *reading = zeros(self, READINGS, 1);
    double *response = zeros(self, READINGS, 1), *effect = zeros(self, n, 1);
    for (size_t k = 0; k <= SIGNALS; k++) {
        memset(e->loads, 0, sizeof(double) * n), memset(x, 0, sizeof(double) * n);
        if (k == SIGNALS) load_of(e, SIGNAL_BASES, 1, e->loads);
        else add(e->n, SIGNAL_SWINGS[k], e->forcing + k * n, e->loads);
        /* A growing mode is judged before it has grown. */
        propagate(self, e, fmin(WINDOW, 1 / SHIFT), 0, 1, x);
        multiply(1, e->n, READINGS, x, e->shapes, reading);
        for (int r = 0; r < READINGS; r++) response[r] = fmax(response[r], fabs(reading[r]));
    }
    for (const Output *o = OUTPUT_LIST; o < OUTPUT_LIST + OUTPUTS; o++) {
        double hottest = 0;
        for (int r = o->first; o->peak && r < o->first + o->count; r++)
            hottest = fmax(hottest, response[r]);
        for (int r = o->first; r < o->first + o->count; r++) {
            double size = fmax(fmax(hottest, response[r]), SMALLEST_RESPONSE * fabs(e->rest[r]));
            for (size_t i = 0; size > 0 && i < n; i++) {
                size_t first = i - i % e->block;
                effect[first] = fmax(effect[first], fabs(e->shapes[i * READINGS + r]) / size);
            }
        }
    }
    for (size_t i = 0; i < n; i++) {
        double scale = effect[i - i % e->block] / STATE_UNIT;
        if (!(scale > 0 && isfinite(scale))) continue;
        e->drift[i] *= scale;
        for (size_t k = 0; k < SIGNALS; k++) e->forcing[k * n + i] *= scale;
        for (size_t r = 0; r < READINGS; r++) e->shapes[i * READINGS + r] /= scale;
    }
}

static Engine *build_engine(Instance *self) {
    Engine *e = (Engine *)take(self, 1, sizeof(Engine));
    Block *mark;
    Projection p;
    size_t n;
    double *shifted, *start;
    e->rates = zeros(self, STATES, STATES), e->work = zeros(self, 2 * STATES, STATES);
    e->forcing = zeros(self, SIGNALS, STATES), e->drift = zeros(self, STATES, 1);
    e->shapes = zeros(self, STATES, READINGS), e->direct = zeros(self, SIGNALS, READINGS);
    e->rest = zeros(self, READINGS, 1), e->loads = zeros(self, DEGREE + 1, STATES);
    e->samples = zeros(self, DEGREE + 3, SIGNAL_RESULTS);

    mark = self->blocks;
    p = project(self);
    n = e->n = p.n, e->block = 1;
    memcpy(e->direct, p.direct, sizeof(double) * SIGNALS * READINGS);
    shifted = zeros(self, n, n);
    add(p.n * p.n, 1, p.stiffness, shifted), add(p.n * p.n, SHIFT, p.mass, shifted);
    if (n && !to_modes(self, e, &p, shifted)) to_dense(self, e, &p, shifted);
    /* With c + M^-1 carried g as the state, no derivative of a signal occurs. */
    for (size_t k = 0; k < SIGNALS; k++) {
        const double *carried = p.columns + (SIGNALS + k) * n;
        memcpy(e->forcing + k * n, p.columns + k * n, sizeof(double) * n);
        add_blocks(e, 1, e->rates, 1, carried, e->forcing + k * n);
        for (size_t i = 0; i < n; i++)
            add(READINGS, -carried[i], e->shapes + i * READINGS, e->direct + k * READINGS);
    }
    start = p.columns + 2 * SIGNALS * n;
    add_blocks(e, -1, e->rates, 1, start, e->drift);
    multiply(1, e->n, READINGS, start, e->shapes, e->rest);
    release(self, mark);

    if (e->block > 1 && isfinite(GROWTH_LIMIT)) check_growth(self, e);
    scale_states(self, e);
    return e;
}

static void start_engine(Instance *self) {
    Engine *e = self->engine;
    memset(self->state.x, 0, sizeof self->state.x);
    if (MASSLESS && e->block > 1) { /* exp(-40) is rounding: the lagging modes have arrived */
        signals_at(self, self->state.time, e->samples);
        load_of(e, e->samples, 1, e->loads);
        propagate(self, e, 40 * LAG / SHIFT, 0, 1, self->state.x);
    }
}

static void engine_derivatives(Instance *self, double t, double *derivatives) {
    Engine *e = self->engine;
    signals_at(self, t, e->samples);
    load_of(e, e->samples, 1, derivatives);
    add_blocks(e, -1, e->rates, 1, self->state.x, derivatives);
    for (int i = e->n; i < STATES; i++) derivatives[i] = -self->state.x[i] / WINDOW;
}

/* The readings of one output, under the signals g. */
static void engine_readings(Instance *self, const double *g, const Output *o, double *readings) {
    const Engine *e = self->engine;
    memcpy(readings, e->rest + o->first, sizeof(double) * o->count);
    for (size_t k = 0; k < SIGNALS; k++) {
        const double *direct = e->direct + k * READINGS + o->first;
        for (int r = 0; r < o->count; r++) /* a signal may have a pole that no output sees */
            if (direct[r] != 0) readings[r] += direct[r] * g[k];
    }
    for (size_t i = 0; i < (size_t)e->n; i++)
        add(o->count, self->state.x[i], e->shapes + i * READINGS + o->first, readings);
}

/* Leaves in e->samples the signals' polynomials in (t - t0) / h, through Chebyshev points.
   Returns whether they also hold near both ends, where such an interpolant is worst. */
static int fit_signals(Instance *self, Engine *e, double t0, double h) {
    double nodes[DEGREE + 3];
    int good = 1;
    for (int j = 0; j <= DEGREE; j++)
        nodes[j] = (1 - cos(HALF_TURN * (j + 0.5) / (DEGREE + 1))) / 2;
    nodes[DEGREE + 1] = 1e-3, nodes[DEGREE + 2] = 1 - 1e-3;
    for (size_t j = 0; j < DEGREE + 3; j++)
        signals_at(self, t0 + h * nodes[j], e->samples + j * SIGNAL_RESULTS);
    for (size_t k = 0; k < SIGNALS; k++) {
        double c[DEGREE + 3], size = 0;
        for (size_t j = 0; j < DEGREE + 3; j++)
            c[j] = e->samples[j * SIGNAL_RESULTS + k], size = fmax(size, fabs(c[j]));
        for (int order = 1; order <= DEGREE; order++) /* divided differences */
            for (int j = DEGREE; j >= order; j--)
                c[j] = (c[j] - c[j - 1]) / (nodes[j] - nodes[j - order]);
        for (int order = DEGREE - 1; order >= 0; order--) /* to powers */
            for (int j = order; j < DEGREE; j++) c[j] -= nodes[order] * c[j + 1];
        for (int end = DEGREE + 1; end < DEGREE + 3; end++) {
            double value = 0;
            for (int j = DEGREE; j >= 0; j--) value = value * nodes[end] + c[j];
            if (fabs(value - c[end]) > FIT_TOLERANCE * (size + 1e-4 * SIGNAL_SWINGS[k])) good = 0;
        }
        for (size_t j = 0; j <= DEGREE; j++) e->samples[j * SIGNAL_RESULTS + k] = c[j];
    }
    return good;
}

static void advance_piece(Instance *self, Engine *e, double t0, double t1, int halvings) {
    double h = t1 - t0;
    int short_enough = h <= SHORTEST_PIECE * fmax(WINDOW, fabs(t1));
    int hidden = !short_enough && (signal_flags(self, t0, t1) & (FEATURE | WAVE));
    if (--self->budget < 0)
        fail(self, "The signals change too often near t = %g. Take shorter steps.", t0);
    if (hidden || !(fit_signals(self, e, t0, h) || short_enough || halvings == MOST_HALVINGS)) {
        advance_piece(self, e, t0, t0 + h / 2, halvings + !hidden);
        advance_piece(self, e, t0 + h / 2, t1, halvings + !hidden);
        return;
    }
    for (size_t j = 0; j <= DEGREE; j++)
        load_of(e, e->samples + j * SIGNAL_RESULTS, j == 0, e->loads + j * e->n);
    propagate(self, e, h, t1, DEGREE + 1, self->state.x);
}

/* The state of a linear model never jumps. */
static int engine_needs_event(Instance *self, double t) { return 0; }

static int engine_event(Instance *self, double before, double t) { return 0; }

/* Advances the state from t0 to t1, between which no signal switches. */
static void engine_advance(Instance *self, double t0, double t1) {
    Engine *e = self->engine;
    if (!e->n) return;
    if (signals_vary(self)) {
        self->budget = MOST_PIECES;
        advance_piece(self, e, t0, t1, 0);
    } else {
        signals_at(self, t0, e->samples);
        load_of(e, e->samples, 1, e->loads);
        propagate(self, e, t1 - t0, t1, 1, self->state.x);
    }
}
