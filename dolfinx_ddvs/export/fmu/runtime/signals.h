/* The functions of time and inputs that drive the model, and the times at which they switch.

   The variables of SIGNAL_FORMULAS are the parameters, the inputs and time. Its results are the
   SIGNALS signals, and then the outputs' weights and offsets. */

/* Intervals that one search for a switch may test, and the share of the window that it must then
   have cleared. Only a condition whose sides are nearly equal for a long time gets less far. */
#define SEARCH_BUDGET 20000
#define LEAST_CLEARED 1e-4

static double signal_time(const State *s) {
    return fmin(fmax(s->time, s->stretch_start), s->stretch_end);
}

/* An input follows its slope from the instance's present time. */
static double input_at(const Instance *self, int k, double t) {
    return self->state.inputs[k] + self->state.slopes[k] * (t - self->state.time);
}

static int signals_vary(const Instance *self) {
    for (int k = 0; k < INPUTS; k++)
        if (self->state.slopes[k] != 0) return 1;
    return TIMED;
}

static void tabulate(Instance *self, double t, double *table, double *results) {
    for (int k = 0; k < PARAMETERS; k++) table[k] = self->state.parameters[k];
    for (int k = 0; k < INPUTS; k++) table[PARAMETERS + k] = input_at(self, k, t);
    table[PARAMETERS + INPUTS] = t;
    evaluate(&SIGNAL_FORMULAS, table, results);
}

static void signals_at(Instance *self, double t, double *results) {
    tabulate(self, t, self->table, results);
}

/* What the signals may hold from t0 to t1. */
static int signal_flags(Instance *self, double t0, double t1) {
    Enclosure *row = self->enclosures;
    const double *parameters = self->state.parameters;
    for (int k = 0; k < PARAMETERS; k++) *row++ = line(parameters[k], parameters[k]);
    for (int k = 0; k < INPUTS; k++) *row++ = line(input_at(self, k, t0), input_at(self, k, t1));
    *row = line(t0, t1);
    return enclose(&SIGNAL_FORMULAS, self->enclosures);
}

static int signals_flip(Instance *self, double t0, double t1) {
    tabulate(self, t0, self->table, NULL);
    tabulate(self, t1, self->other_table, NULL);
    return flipped(&SIGNAL_FORMULAS, self->table, self->other_table);
}

static int bisect_switch(Instance *self, double t0, double t1, double *before, double *after) {
    double middle = t0 + (t1 - t0) / 2;
    int finest = t1 - t0 <= 4 * DBL_EPSILON * fmax(fabs(t1), DBL_EPSILON * WINDOW);
    if (!(signal_flags(self, t0, t1) & SWITCH)) return 0;
    if (finest) {
        if (!signals_flip(self, t0, t1)) return 0;
        *before = t0, *after = t1;
        return 1;
    }
    if (--self->budget < 0) {
        *before = *after = t0;
        return 1;
    }
    return bisect_switch(self, t0, middle, before, after) ||
           bisect_switch(self, middle, t1, before, after);
}

/* The times just before and just after the first switch from t0 on. If none is found, both are the
   time up to which there is none, which is t1 unless the budget ran out. */
static void next_switch(Instance *self, double t0, double t1, double *before, double *after) {
    *before = *after = t1;
    self->budget = SEARCH_BUDGET;
    if (signals_vary(self)) bisect_switch(self, t0, t1, before, after);
    if (self->budget < 0 && *after - t0 < LEAST_CLEARED * WINDOW)
        fail(self,
             "A condition compares sides that are nearly equal after t = %g, so its switches "
             "cannot be found. Simplify the condition, or make it an Input.",
             t0);
}
