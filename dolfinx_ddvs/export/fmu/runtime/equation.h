/* A nonlinear or time-varying equation G(g, X, X') = 0 on modes, and Newton's method for it.

   The coordinates X are LIFTS boundary values, then the terms of the initial value, which are
   zero once time has begun, and then the MODES unknowns. g holds the signals. G is a sum of
   matrices times X or X', of loads, and of integrands at quadrature points. */

#define MOST_ITERATIONS 200
#define SMALLEST_DAMPING 1e-4
/* No error is asked to be below this share of the field's norm, offset included. */
#define ROUNDING 1e-11

typedef struct {
    double *table, *values, *row; /* for one quadrature point */
    double *stiffness, *mass;     /* (MODES, SIZE): the derivatives of G by X and by X' */
    double *initial;              /* (SIZE): u0 */
    double *rates, *change, *next, *trial, *departure; /* (SIZE) */
    double allowed[MEMBERS]; /* the error that each member of the space may have */
    Band factors;
    /* For latent heat. */
    double *linear_mass;             /* (MODES, SIZE): the part of the mass that is no store */
    double *tangents, *capacities;   /* at the points of all stores */
    double *offset, *first_residual; /* (MODES) */
    double backgrounds[STORES + 1];
    Band sensible;
    /* For the search for peaks: the variables at both ends of a step, and a table of ranges. */
    double *early, *late;
    Enclosure *enclosures;
} Equation;

static void new_equation(Instance *self, Equation *q) {
    int rows = table_rows(&SIGNAL_PEAKS), results = 0, points = 0;
    for (const Rule *r = RULE_LIST; r < RULE_LIST + RULES + STORES + WATCHES; r++) {
        rows += table_rows(r->fluxes) + table_rows(r->slopes), points += r->points;
        results += r->fluxes->result_count + r->slopes->result_count;
    }
    q->table = zeros(self, rows, 1), q->values = zeros(self, results, 1);
    q->stiffness = zeros(self, MODES, SIZE), q->mass = zeros(self, MODES, SIZE);
    q->row = zeros(self, SIZE, 1), q->initial = zeros(self, SIZE, 1);
    q->rates = zeros(self, SIZE, 1), q->change = zeros(self, SIZE, 1);
    q->next = zeros(self, SIZE, 1), q->trial = zeros(self, SIZE, 1);
    q->departure = zeros(self, SIZE, 1);
    q->factors = new_band(self, MODES, MODES), q->sensible = new_band(self, MODES, MODES);
    q->linear_mass = zeros(self, MODES, SIZE);
    q->tangents = zeros(self, points, 1), q->capacities = zeros(self, points, 1);
    q->offset = zeros(self, MODES, 1), q->first_residual = zeros(self, MODES, 1);
    q->early = zeros(self, rows, 1), q->late = zeros(self, rows, 1);
    q->enclosures = (Enclosure *)take(self, rows, sizeof(Enclosure));
}

static void constrain(const double *g, double *x) {
    for (int k = 0; k < FIXED; k++) x[k] = k < LIFTS ? g[FIXED_SIGNALS[k]] : 0;
}

/* Sets the variables of a rule's formulas, for point p. */
static void place_point(const Rule *r, size_t p, const double *g, const double *x,
                        const double *rates, double *table) {
    for (size_t j = 0; j < (size_t)r->unknowns; j++)
        table[j] = dot(SIZE, r->trials + (p * r->unknowns + j) * SIZE, r->of_rate[j] ? rates : x);
    memcpy(table + r->unknowns, g, sizeof(double) * SIGNALS);
    memcpy(table + r->unknowns + SIGNALS, r->fields + p * r->field_count,
           sizeof(double) * r->field_count);
}

/* Leaves the results of the formulas f at point p in q->values. */
static void at_point(Equation *q, const Rule *r, size_t p, const Formulas *f, const double *g,
                     const double *x, const double *rates) {
    place_point(r, p, g, x, rates, q->table);
    evaluate(f, q->table, q->values);
}

static void residual(Equation *q, const double *g, const double *x, const double *rates,
                     double *out) {
    memset(out, 0, sizeof(double) * MODES);
    for (size_t k = 0; k < LOAD_COUNT; k++) add(MODES, g[LOAD_SIGNALS[k]], LOADS + k * MODES, out);
    for (size_t k = 0; k < TERMS; k++)
        for (size_t i = 0; i < MODES; i++)
            out[i] += g[TERM_SIGNALS[k]] *
                      dot(SIZE, MATRICES + (k * MODES + i) * SIZE, TERM_OF_RATE[k] ? rates : x);
    for (const Rule *r = RULE_LIST; r < RULE_LIST + RULES; r++)
        for (size_t p = 0, count = r->fluxes->result_count; p < (size_t)r->points; p++) {
            at_point(q, r, p, r->fluxes, g, x, rates);
            for (size_t k = 0; k < count; k++)
                add(MODES, q->values[k], r->tests + (p * count + k) * MODES, out);
        }
}

/* Sets q->mass, and q->stiffness too if `both`. */
static void linearise(Equation *q, const double *g, const double *x, const double *rates,
                      int both) {
    memset(q->stiffness, 0, sizeof(double) * MODES * SIZE);
    memset(q->mass, 0, sizeof(double) * MODES * SIZE);
    for (size_t k = 0; k < TERMS; k++)
        if (both || TERM_OF_RATE[k])
            add(MODES * SIZE, g[TERM_SIGNALS[k]], MATRICES + k * MODES * SIZE,
                TERM_OF_RATE[k] ? q->mass : q->stiffness);
    for (const Rule *r = RULE_LIST; r < RULE_LIST + RULES; r++)
        for (size_t p = 0, count = r->fluxes->result_count; p < (size_t)r->points; p++) {
            at_point(q, r, p, r->slopes, g, x, rates);
            for (size_t k = 0; k < count; k++)
                for (int of_rate = !both; of_rate < 2; of_rate++) {
                    const double *test = r->tests + (p * count + k) * MODES;
                    int found = 0;
                    memset(q->row, 0, sizeof(double) * SIZE);
                    for (int s = 0; s < r->slopes->result_count; s++) {
                        size_t j = r->pairs[2 * s + 1];
                        if ((size_t)r->pairs[2 * s] != k || r->of_rate[j] != of_rate) continue;
                        add(SIZE, q->values[s], r->trials + (p * r->unknowns + j) * SIZE, q->row);
                        found = 1;
                    }
                    for (size_t i = 0; found && i < MODES; i++)
                        add(SIZE, test[i], q->row, (of_rate ? q->mass : q->stiffness) + i * SIZE);
                }
        }
}

/* Factors the modes' block of a stiffness + b mass. Returns 0 if that is singular. */
static int factor_sum(Equation *q, double a, double b, Band *factors) {
    for (size_t i = 0; i < MODES; i++) {
        double *row = band_row(factors, (int)i);
        memset(row, 0, sizeof(double) * MODES);
        add(MODES, a, q->stiffness + i * SIZE + FIXED, row);
        add(MODES, b, q->mass + i * SIZE + FIXED, row);
    }
    return factor_band(factors);
}

/* The L2 norm of a field on one member of a mixed space. */
static double member_norm(size_t member, const double *x) {
    double square = 0;
    for (size_t i = 0; i < SIZE; i++)
        square += x[i] * dot(SIZE, GRAMS + (member * SIZE + i) * SIZE, x);
    return sqrt(fabs(square));
}

/* Errors are judged against the change from u0, so that an offset of 293 K does not hide them. */
static void set_allowed(Equation *q, const double *x) {
    for (int i = 0; i < SIZE; i++) q->departure[i] = STEADY ? 0 : x[i] - q->initial[i];
    for (int m = 0; m < MEMBERS; m++)
        q->allowed[m] = TOLERANCE * fmax(RESPONSES[m], member_norm(m, q->departure)) +
                        ROUNDING * member_norm(m, x) + DBL_MIN;
}

/* An error as a multiple of the allowed one, or NaN. */
static double excess(const Equation *q, const double *error) {
    double largest = 0;
    for (int m = 0; m < MEMBERS; m++)
        largest = apply(OP_MAX, largest, member_norm(m, error) / q->allowed[m], 0);
    /* The error in a small part hardly shows in a norm, so the outputs with an atol count too. */
    for (int k = 0; k < GAUGES.height; k++)
        largest = apply(OP_MAX, largest, fabs(row_times(&GAUGES, k, error)) / TOLERANCE, 0);
    return largest;
}

/* Sets q->rates = inverse (x - from), and `change` to Newton's correction, which is subtracted.
   Returns its excess. */
static double correction(Equation *q, const double *g, const double *x, const double *from,
                         double inverse, double *change) {
    for (int i = 0; i < SIZE; i++) q->rates[i] = inverse * (x[i] - from[i]);
    residual(q, g, x, q->rates, change + FIXED);
    solve_band(&q->factors, change + FIXED);
    return excess(q, change);
}

/* Solves G(g, x, inverse (x - from)) = 0 from a poor guess x. A step is halved until the same
   matrix gives a smaller correction after it. Returns 0 if no solution is found. */
static int newton(Equation *q, const double *g, double *x, const double *from, double inverse) {
    constrain(g, x);
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        double size, share = 1;
        for (int i = 0; i < SIZE; i++) q->rates[i] = inverse * (x[i] - from[i]);
        linearise(q, g, x, q->rates, 1), set_allowed(q, x);
        if (!factor_sum(q, 1, inverse, &q->factors)) return 0;
        size = correction(q, g, x, from, inverse, q->change);
        for (; share > SMALLEST_DAMPING; share /= 2) {
            memcpy(q->trial, x, sizeof(double) * SIZE), add(SIZE, -share, q->change, q->trial);
            if (size <= 1 ||
                correction(q, g, q->trial, from, inverse, q->next) <= (1 - share / 4) * size)
                break;
        }
        if (!(share > SMALLEST_DAMPING)) return 0;
        memcpy(x, q->trial, sizeof(double) * SIZE);
        if (size <= 1) return 1;
    }
    return 0;
}
