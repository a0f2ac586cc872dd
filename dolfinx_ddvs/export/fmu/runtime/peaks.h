/* Peaks and dips of a term, such as a resonance, that lie between the two ends of a step.

   A watch is a Rule whose fluxes are the parts of an integrand that can have one. Each is followed
   along the straight line between the ends. Enclosures only say where to look: what counts is a
   value that is found. */

#define WATCH_LIST (RULE_LIST + RULES + STORES)
/* A value may pass those at the ends by their own spread, and by this share of their size. */
#define PEAK_SLACK 1e-2
/* What passes that counts if it is this share of the values, both summed over the points. */
#define PEAK_SHARE 1e-3
/* Halvings of the line, and the enclosures that one search may take. */
#define PEAK_DEPTH 48
#define PEAK_BUDGET 400

/* The variables go from q->early to q->late. Result k is expected within [low, high]. */
typedef struct {
    const Formulas *f;
    int k, budget;
    double low, high;
} Search;

static double along(const Equation *q, int i, double share) {
    return q->early[i] + share * (q->late[i] - q->early[i]);
}

static double result_at(Equation *q, const Search *s, double share) {
    for (int i = 0; i < s->f->variables; i++) q->table[i] = along(q, i, share);
    evaluate(s->f, q->table, NULL);
    return q->table[s->f->results[s->k]];
}

/* By how much some value between the shares a and b of the line is unexpected, or 0. */
static double beyond(Equation *q, Search *s, double a, double b, int depth) {
    const Enclosure *range = q->enclosures + s->f->results[s->k];
    double middle = (a + b) / 2, found;
    if (depth > PEAK_DEPTH) return 0;
    if (--s->budget < 0) return INFINITY; /* a shorter step will tell */
    for (int i = 0; i < s->f->variables; i++)
        q->enclosures[i] = line(along(q, i, a), along(q, i, b));
    enclose(s->f, q->enclosures);
    if (range->low >= s->low && range->high <= s->high) return 0;
    found = result_at(q, s, middle), found = fmax(found - s->high, s->low - found);
    /* The foot of a peak says little of its height, so the search goes on for a higher value. */
    if (found > 0) s->low -= 2 * found, s->high += 2 * found;
    found = fmax(found, 0) * 2 + beyond(q, s, a, middle, depth + 1);
    return found + beyond(q, s, middle, b, depth + 1);
}

/* Adds what result k hides between the ends, and its size there, to the two sums. */
static void survey(Equation *q, const Formulas *f, int k, double *sums) {
    Search s = {f, k, PEAK_BUDGET, 0, 0};
    double first = result_at(q, &s, 0), last = result_at(q, &s, 1);
    double size = fmax(fabs(first), fabs(last)), slack = fabs(last - first) + PEAK_SLACK * size;
    s.low = fmin(first, last) - slack, s.high = fmax(first, last) + slack;
    if (isfinite(slack)) sums[0] += beyond(q, &s, 0, 1, 0), sums[1] += size;
}

/* Whether a step of length h, from x0 under the signals g0 to x1 under g1, passes over a peak. */
static int skips_peak(Equation *q, const double *g0, const double *x0, const double *g1,
                      const double *x1, double h) {
    for (int i = 0; i < SIZE; i++) q->rates[i] = (x1[i] - x0[i]) / h;
    for (const Rule *r = WATCH_LIST; r < WATCH_LIST + WATCHES; r++)
        for (int k = 0; k < r->fluxes->result_count; k++) {
            double sums[2] = {0, 0};
            for (size_t p = 0; p < (size_t)r->points; p++) {
                place_point(r, p, g0, x0, q->rates, q->early);
                place_point(r, p, g1, x1, q->rates, q->late);
                survey(q, r->fluxes, k, sums);
            }
            if (sums[0] > PEAK_SHARE * sums[1]) return 1;
        }
    return 0;
}

/* Whether a signal passes over one at time t, as the inputs go from these to the instance's. */
static int inputs_skip_peak(Instance *self, Equation *q, const double *inputs, double t) {
    for (int k = 0; k < PARAMETERS; k++) q->early[k] = q->late[k] = self->state.parameters[k];
    for (int k = 0; k < INPUTS; k++)
        q->early[PARAMETERS + k] = inputs[k], q->late[PARAMETERS + k] = input_at(self, k, t);
    q->early[PARAMETERS + INPUTS] = q->late[PARAMETERS + INPUTS] = t;
    for (int k = 0; k < SIGNAL_PEAKS.result_count; k++) {
        double sums[2] = {0, 0};
        survey(q, &SIGNAL_PEAKS, k, sums);
        if (sums[0] > PEAK_SHARE * sums[1]) return 1;
    }
    return 0;
}
