/* An instance's life: starting it, reading its outputs, and taking it through time. */

/* An importer may stop this near an event, relatively, and call it the event. */
#define EVENT_SLACK 2e-9
/* Events at a smooth signal's features are at least this share of the window apart. */
#define SHORTEST_STRETCH 1e-8
/* A value this close to its bound, relatively, is in range. */
#define RANGE_SLACK 1e-9

static int outside(const Variable *v, double value) {
    double slack = RANGE_SLACK * fmax(fabs(v->low), fabs(v->high));
    return value < v->low - slack || value > v->high + slack;
}

static void warn_of_range(Instance *self, const Variable *v, double value) {
    warn(self,
         "%.200s = %g is outside [%g, %g]. A reduced model is accurate only in the ranges "
         "that it was trained on: widen the range and reduce again.",
         v->name, value, v->low, v->high);
}

/* Checked at times that the importer has accepted, since a solver's trials may stray. */
static void check_ranges(Instance *self) {
    const State *s = &self->state;
    for (int k = 0; k < INPUTS; k++)
        if (!self->warned_of_input[k] && outside(INPUT_LIST + k, s->inputs[k]))
            self->warned_of_input[k] = 1, warn_of_range(self, INPUT_LIST + k, s->inputs[k]);
    if (s->time - s->start_time > HORIZON * (1 + RANGE_SLACK))
        fail(self,
             "t = %g is past the %g for which this model was trained. Reduce again with "
             "t_end = %g or more.",
             s->time, HORIZON, s->time - s->start_time);
}

static void forget_engine(Instance *self) {
    release(self, NULL);
    self->engine = NULL;
}

static void reset(Instance *self) {
    State *s = &self->state;
    forget_engine(self);
    memset(s, 0, sizeof *s);
    memcpy(s->guid, GUID, sizeof GUID);
    s->stretch_start = -INFINITY, s->stretch_end = s->stretch_next = INFINITY;
    for (int k = 0; k < PARAMETERS; k++) s->parameters[k] = PARAMETER_LIST[k].start;
    for (int k = 0; k < INPUTS; k++) s->inputs[k] = INPUT_LIST[k].start;
    memset(self->warned_of_input, 0, sizeof self->warned_of_input);
    self->warned_of_clock = self->warned_of_peak = 0;
}

/* Builds the engine if there is none. Until initialization ends, the state is the initial one. */
static void prepare(Instance *self) {
    if (!self->engine) {
        size_t rows = table_rows(&SIGNAL_FORMULAS);
        forget_engine(self);
        self->table = zeros(self, rows, 1), self->other_table = zeros(self, rows, 1);
        self->enclosures = (Enclosure *)take(self, rows, sizeof(Enclosure));
        self->results = zeros(self, SIGNAL_RESULTS, 1), self->readings = zeros(self, READINGS, 1);
        self->derivatives = zeros(self, STATES, 1);
        self->engine = build_engine(self);
    }
    if (self->state.phase < RUNNING) start_engine(self);
}

static double signal_time(const State *s) {
    return fmin(fmax(s->time, s->stretch_start), s->stretch_end);
}

static double peak_value(Instance *self, const Output *o) {
    double expected = -INFINITY, elsewhere = -INFINITY;
    for (int r = 0; r < o->count; r++) {
        double *largest = r < o->count - o->sentinels ? &expected : &elsewhere;
        *largest = apply(OP_MAX, *largest, self->readings[r], 0);
    }
    if (elsewhere - expected > o->slack && !self->warned_of_peak) {
        self->warned_of_peak = 1;
        warn(self, "A Peak lies where training never found it, so that its value may be too low. "
                   "Widen the ranges of the parameters and inputs, and reduce again.");
    }
    return apply(OP_MAX, expected, elsewhere, 0);
}

/* Needs self->results at the present time. */
static double output_value(Instance *self, const Output *o) {
    const double *weights = self->results + SIGNALS + o->weights;
    double value;
    engine_readings(self, self->results, o, self->readings);
    value =
        o->peak ? peak_value(self, o) : dot(o->count, weights, self->readings) + weights[o->count];
    if (!isfinite(value))
        fail(self, "An output is not finite at t = %g. Check the parameters and the inputs.",
             self->state.time);
    return value;
}

static int stretch_has_ended(const State *s) {
    return TIMED && s->time >= s->stretch_next - EVENT_SLACK * fabs(s->stretch_next);
}

/* Model Exchange: finds the stretch of time from t on, which ends at the next switch. It is cut
   shorter where the solver could otherwise step over a narrow, smooth pulse. */
static void begin_stretch(Instance *self, double t) {
    State *s = &self->state;
    double scale = fmax(WINDOW, fabs(t)), length = 2 * scale;
    while (length > SHORTEST_STRETCH * scale && (signal_flags(self, t, t + length) & FEATURE))
        length /= 2;
    s->stretch_start = t;
    next_switch(self, t, t + length, &s->stretch_end, &s->stretch_next);
    if (s->stretch_end == s->stretch_next) s->stretch_end = INFINITY;
}

static void update_stretch(Instance *self) {
    State *s = &self->state;
    if (!TIMED) return;
    /* The inputs may have moved a switch, so the present stretch is found again. */
    begin_stretch(self, stretch_has_ended(s) ? s->stretch_next : fmax(s->time, s->stretch_start));
    while (stretch_has_ended(s) || s->stretch_next - s->time < DBL_EPSILON * WINDOW)
        begin_stretch(self, s->stretch_next);
}

/* Co-Simulation: advances to t1, from switch to switch. */
static void advance(Instance *self, double t1) {
    State *s = &self->state;
    double before, after;
    for (double t = s->time; t < t1; t = after) {
        next_switch(self, t, t1, &before, &after);
        if (before > t) engine_advance(self, t, before);
    }
    for (int i = 0; i < STATES; i++)
        if (!isfinite(s->x[i]))
            fail(self, "The solution is not finite at t = %g. Check the parameters and the inputs.",
                 t1);
    for (int k = 0; k < INPUTS; k++) s->inputs[k] = input_at(self, k, t1);
    s->time = t1;
}
