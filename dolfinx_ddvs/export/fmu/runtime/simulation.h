/* An instance's life: starting it, reading its outputs, and taking it through time. */

/* An importer may stop this near an event, relatively, and call it the event. */
#define EVENT_SLACK 2e-9
/* Events at a smooth signal's features are at least this share of the window apart. */
#define SHORTEST_STRETCH 1e-8

static void forget_engine(Instance *self) {
    release(self, NULL);
    self->engine = NULL;
}

static void reset(Instance *self) {
    State *s = &self->state;
    forget_engine(self);
    memset(s, 0, sizeof *s);
    memcpy(s->guid, GUID, sizeof GUID);
    s->stretch_start = -INFINITY, s->stop_time = s->stretch_end = s->stretch_next = INFINITY;
    for (int k = 0; k < PARAMETERS; k++) s->parameters[k] = PARAMETER_LIST[k].start;
    for (int k = 0; k < INPUTS; k++) s->inputs[k] = INPUT_LIST[k].start;
    memset(self->warned, 0, sizeof self->warned);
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

/* Whether the present point is no trial of a solver, so that a fault there is an error. */
static int is_accepted(const State *s) { return s->phase >= RUNNING && !s->continuous; }

static void derivatives_now(Instance *self, double *derivatives) {
    engine_derivatives(self, signal_time(&self->state), derivatives);
    for (int i = 0; i < STATES; i++)
        if (!isfinite(derivatives[i]))
            fail(self,
                 "The derivatives are not finite at t = %g. The solution may blow up, as in "
                 "thermal runaway, or a term of the forms may not be defined there.",
                 self->state.time);
}

/* Needs self->results at the present time. */
static double output_value(Instance *self, const Output *o) {
    const double *weights = self->results + SIGNALS + o->weights;
    double value;
    engine_readings(self, self->results, o, self->readings);
    if (is_accepted(&self->state) && peak_has_strayed(self, o)) fail(self, "%s", self->fault);
    value = o->peak ? largest_of(o->count, self->readings)
                    : dot(o->count, weights, self->readings) + weights[o->count];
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

/* Starts afresh under new parameters, since OpenModelica sets them only after initialization. */
static void restart(Instance *self) {
    State *s = &self->state;
    double before[STATES + 1];
    memcpy(before, s->x, sizeof before);
    check_bounds(self, s->time), prepare(self), start_engine(self);
    if (self->type != fmi2ModelExchange) return;
    s->stretch_start = -INFINITY, s->stretch_next = INFINITY;
    update_stretch(self);
    s->event_outdated = TIMED && s->continuous;
    s->states_outdated |= memcmp(before, s->x, sizeof before) != 0;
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
