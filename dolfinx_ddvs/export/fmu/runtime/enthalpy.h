/* Latent heat: the enthalpy H(u), which is the integral of a capacity, and Newton's method for it.

   A store is a Rule whose one flux is a capacity, and whose `slopes` are its knots, between which
   it is smooth. Its `pairs` are its own unknown, its test, and the number of tests. G leaves out
   the terms of the first LATENT stores. The others are smooth, and only Model Exchange reads
   them. */

#define STORE_LIST (RULE_LIST + RULES)
/* Newton's method contracts as long as a move takes less than twice the heat that it expects. */
#define OVERSHOOT 1.5
/* A move that is stopped goes at least this share into its panel, to find the capacity there. */
#define INSIDE 1e-3
/* As a share of a point's own. A capacity may vanish, as that of saturated soil does. */
#define LEAST_CAPACITY 1e-5
/* Of the tolerance, what the iteration may leave. Errors of heat do not decay, and add up. */
#define HEAT_SHARE 0.01
#define BALANCE_ITERATIONS 12
#define MOST_PARTS 10000

/* The equation G(g, x, inverse (x - from)) + inverse heat = 0. The heat is the change of enthalpy
   from `origin` to x, plus those to the `count` states `earlier`, times their `weights`. With a
   `content`, it is instead: q->linear_mass (x - origin) + the heat of all stores = content. */
typedef struct {
    const double *g, *origin, *from;
    double inverse;
    int count;
    const double *earlier, *weights, *content;
} Balance;

static int stores_of(const Balance *b) { return b->content ? STORES : LATENT; }

static const double *trial_of(const Rule *r, size_t p) {
    return r->trials + (p * r->unknowns + r->pairs[0]) * SIZE;
}

static const double *test_of(const Rule *r, size_t p) {
    return r->tests + (p * r->pairs[2] + r->pairs[1]) * MODES;
}

/* From here on the point is the one in q->table, and its knots are in q->values. */
static double capacity(Equation *q, const Rule *r, double u) {
    double value;
    q->table[r->pairs[0]] = u;
    evaluate(r->fluxes, q->table, &value);
    return value;
}

/* The first knot on the way from a to b, or b. */
static double next_edge(const Equation *q, const Rule *r, double a, double b) {
    for (int k = 0; k < r->slopes->result_count; k++)
        if (a < b ? a < q->values[k] && q->values[k] < b : b < q->values[k] && q->values[k] < a)
            b = q->values[k];
    return b;
}

static double panel_heat(Equation *q, const Rule *r, double a, double b) {
    double mean = 0;
    for (size_t k = 0; k < sizeof GAUSS_NODES / sizeof(double); k++)
        mean += GAUSS_WEIGHTS[k] * capacity(q, r, a + (b - a) * GAUSS_NODES[k]);
    return mean * (b - a);
}

/* H(b) - H(a) */
static double heat(Equation *q, const Rule *r, double a, double b) {
    double sum = 0 * (b - a), edge;
    for (; a < b || a > b; a = edge) edge = next_edge(q, r, a, b), sum += panel_heat(q, r, a, edge);
    return sum;
}

/* b, or where the move there has used up the heat that the capacity at a stands for. The
   `background` is the capacity that all other terms add. */
static double limited(Equation *q, const Rule *r, double a, double b, double background) {
    double expected = (fabs(capacity(q, r, a)) + background) * fabs(b - a);
    double used = 0, stop = b, edge;
    if (next_edge(q, r, a, b) == b) return b;
    for (; (a < b || a > b) && used <= OVERSHOOT; a = edge) {
        edge = next_edge(q, r, a, b);
        double share = (fabs(panel_heat(q, r, a, edge)) + background * fabs(edge - a)) / expected;
        if (used < 1 && used + share >= 1) stop = a + fmax((1 - used) / share, INSIDE) * (edge - a);
        used += share;
    }
    return used > OVERSHOOT ? stop : b;
}

/* Sets q->capacities to those beside a peak: the least at x, and one response to either side.
   Inside a peak much heat is a small change of the unknown. An error of heat stays when the peak
   is left, so it is weighed by these. */
static void set_sensible(Equation *q, int stores, const double *g, const double *x) {
    double *least = q->capacities;
    for (const Rule *r = STORE_LIST; r < STORE_LIST + stores; r++)
        for (size_t p = 0; p < (size_t)r->points; p++) {
            double u = dot(SIZE, trial_of(r, p), x), own, size;
            place_point(r, p, g, x, q->rates, q->table);
            size = fabs(own = capacity(q, r, u));
            for (int side = -1; side < 2 && r < STORE_LIST + LATENT; side += 2) {
                double other = capacity(q, r, u + side * STORE_RESPONSES[r - STORE_LIST]);
                size = fmin(size, fabs(other));
            }
            *least++ = copysign(fmax(size, LEAST_CAPACITY * fabs(own)), own);
        }
}

/* Adds the stores to q->mass, with q->capacities. */
static void add_capacities(Equation *q, int stores) {
    const double *value = q->capacities;
    for (const Rule *r = STORE_LIST; r < STORE_LIST + stores; r++)
        for (size_t p = 0; p < (size_t)r->points; p++, value++)
            for (size_t i = 0; i < MODES; i++)
                add(SIZE, *value * test_of(r, p)[i], trial_of(r, p), q->mass + i * SIZE);
}

static void set_rates(Equation *q, const Balance *b, const double *x) {
    for (int i = 0; i < SIZE; i++) q->rates[i] = b->inverse * (x[i] - b->from[i]);
}

static int factor_balance(Equation *q, const Balance *b, const double *x, Band *factors) {
    set_rates(q, b, x);
    if (b->content) memcpy(q->mass, q->linear_mass, sizeof(double) * MODES * SIZE);
    else linearise(q, b->g, x, q->rates, 1);
    add_capacities(q, stores_of(b));
    return factor_sum(q, !b->content, b->inverse, factors);
}

/* Factors q->sensible, by which errors are judged, and finds each store's background from it. */
static int begin_balance(Equation *q, const Balance *b, const double *x) {
    set_sensible(q, stores_of(b), b->g, b->origin);
    if (!factor_balance(q, b, x, &q->sensible)) return 0;
    for (int s = 0; s < stores_of(b); s++) {
        const Rule *r = STORE_LIST + s;
        double rise = DBL_MIN;
        memset(q->row, 0, sizeof(double) * SIZE);
        for (size_t p = 0; p < (size_t)r->points; p++) add(MODES, 1, test_of(r, p), q->row + FIXED);
        solve_band(&q->sensible, q->row + FIXED);
        for (size_t p = 0; p < (size_t)r->points; p++)
            rise = fmax(rise, fabs(dot(SIZE, trial_of(r, p), q->row)));
        q->backgrounds[s] = 1 / (b->inverse * rise);
    }
    return 1;
}

/* Adds the heat of the earlier states to `out`, with all but the stores' unknowns as at x. */
static void add_earlier_heat(Equation *q, const Balance *b, const double *x, double *out) {
    for (const Rule *r = STORE_LIST; b->count && r < STORE_LIST + LATENT; r++)
        for (size_t p = 0; p < (size_t)r->points; p++) {
            double start = dot(SIZE, trial_of(r, p), b->origin), sum = 0;
            at_point(q, r, p, r->slopes, b->g, x, q->rates);
            for (size_t j = 0; j < (size_t)b->count; j++)
                sum += b->weights[j] *
                       heat(q, r, start, dot(SIZE, trial_of(r, p), b->earlier + j * SIZE));
            add(MODES, b->inverse * sum, test_of(r, p), out);
        }
}

static void set_tangents(Equation *q, int stores, const double *x) {
    double *tangent = q->tangents;
    for (const Rule *r = STORE_LIST; r < STORE_LIST + stores; r++)
        for (size_t p = 0; p < (size_t)r->points; p++) *tangent++ = dot(SIZE, trial_of(r, p), x);
}

/* Sets the modes of q->next to the residual less q->offset, and those of q->change to the same with
   each enthalpy linearised at its own value. The tangent of an enthalpy with a peak is a poor
   guide, so that value follows x only as far as the heat of the linear step would take it. */
static void balance_residuals(Equation *q, const Balance *b, const double *x) {
    double *exact = q->next + FIXED, *linear = q->change + FIXED;
    size_t at = 0;
    set_rates(q, b, x);
    if (!b->content) residual(q, b->g, x, q->rates, exact);
    for (size_t i = 0; b->content && i < MODES; i++)
        exact[i] = dot(SIZE, q->linear_mass + i * SIZE, q->rates) - b->content[i];
    add(MODES, -1, q->offset, exact), add_earlier_heat(q, b, x, exact);
    memcpy(linear, exact, sizeof(double) * MODES);
    for (int s = 0; s < stores_of(b); s++) {
        const Rule *r = STORE_LIST + s;
        for (size_t p = 0; p < (size_t)r->points; p++, at++) {
            double u = dot(SIZE, trial_of(r, p), x), change, tangent;
            at_point(q, r, p, r->slopes, b->g, x, q->rates);
            tangent = q->tangents[at] = limited(q, r, q->tangents[at], u, q->backgrounds[s]);
            q->capacities[at] = capacity(q, r, tangent);
            change = heat(q, r, dot(SIZE, trial_of(r, p), b->origin), u);
            add(MODES, b->inverse * change, test_of(r, p), exact);
            change += q->capacities[at] * (u - tangent) - heat(q, r, tangent, u);
            add(MODES, b->inverse * change, test_of(r, p), linear);
        }
    }
}

/* Improves x, with the enthalpies first linearised at `latest`. Returns 0 if that fails. An
   importer takes differences of what follows from a content, so that gets one iteration more. */
static int iterate_balance(Equation *q, const Balance *b, double *x, const double *latest) {
    set_tangents(q, stores_of(b), latest);
    for (int iteration = 0; iteration <= BALANCE_ITERATIONS; iteration++) {
        balance_residuals(q, b, x), solve_band(&q->sensible, q->next + FIXED), set_allowed(q, x);
        double size = excess(q, q->next);
        int done = iteration && size <= HEAT_SHARE;
        if (done && !b->content) return 1;
        if (!isfinite(size) || !factor_balance(q, b, x, &q->factors)) return 0;
        solve_band(&q->factors, q->change + FIXED), add(SIZE, -1, q->change, x);
        if (done) return 1;
    }
    return 0;
}

/* Solves from any guess x. Where the iteration fails, the guess's residual is taken away in
   parts. */
static int solve_balance(Equation *q, const Balance *b, double *x) {
    double done = 0, part = 1;
    constrain(b->g, x);
    if (!begin_balance(q, b, x)) return 0;
    for (int tries = 0; done < 1 && tries < MOST_PARTS; tries++) {
        double goal = fmin(done + part, 1);
        for (int i = 0; tries && i < MODES; i++) q->offset[i] = (1 - goal) * q->first_residual[i];
        memcpy(q->trial, x, sizeof(double) * SIZE);
        if (iterate_balance(q, b, q->trial, x)) {
            memcpy(x, q->trial, sizeof(double) * SIZE), done = goal, part *= 2;
            continue;
        }
        part /= 4;
        if (tries) continue;
        balance_residuals(q, b, x);
        memcpy(q->first_residual, q->next + FIXED, sizeof(double) * MODES);
    }
    memset(q->offset, 0, sizeof(double) * MODES);
    return done == 1;
}
