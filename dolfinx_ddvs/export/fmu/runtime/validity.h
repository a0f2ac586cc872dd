/* Where the model's answers hold: its ranges, its time horizon, and the nodes of its peaks.

   A Model Exchange solver also tries points that it then rejects, or that lie past the stop time,
   and OpenModelica reports each of those as a completed step. So in continuous time a fault only
   asks for an event, and it is an error if it is still there in that event. */

/* A value this close to its bound, relatively, is in range. */
#define RANGE_SLACK 1e-9
/* A master's sum of steps may pass the end of a run by this share of the run. */
#define END_SLACK 1e-6

static int outside(double value, double low, double high) {
    double slack = RANGE_SLACK * fmax(fabs(low), fabs(high));
    return value < low - slack || value > high + slack;
}

static int is_past(const State *s, double t, double end) {
    return t - end > END_SLACK * (end - s->start_time) + 4 * DBL_EPSILON * fabs(end);
}

/* The parameters and then the inputs, by their value references. */
static const Variable *variable(int k) {
    return k < PARAMETERS ? PARAMETER_LIST + k : INPUT_LIST + (k - PARAMETERS);
}

static double variable_at(const Instance *self, int k, double t) {
    return k < PARAMETERS ? self->state.parameters[k] : input_at(self, k - PARAMETERS, t);
}

/* The length of the random parameters' normal scores, as in symbolic/distributions.py. Each has
   its index, its two widths, and its quantiles at the scores -SCORES, ..., SCORES. */
static double rarity(const double *parameters) {
    double sum = 0;
    for (int k = 0; k < RANDOM; k++) {
        const double *own = DISTRIBUTIONS + k * (4 + 2 * SCORES), *q = own + 3;
        double x = parameters[(int)own[0]];
        int i = 0;
        while (i < 2 * SCORES - 1 && x > q[i + 1]) i++;
        double score = i - SCORES + (x - q[i]) / (q[i + 1] - q[i]);
        double away = fmax(fabs(x - q[SCORES]) / own[1], fabs(log(x / q[SCORES])) / own[2]);
        sum += pow(fmin(fabs(score), away), 2);
    }
    return sqrt(sum);
}

/* Whether the model has no answer at time t. If so, the reason is left in self->fault. */
static int out_of_bounds(Instance *self, double t) {
    const State *s = &self->state;
    if (is_past(s, t, s->stop_time))
        return note_fault(self,
                          "t = %.9g is past the stop time of %.9g that fmi2SetupExperiment was "
                          "given. Give a later one, or none.",
                          t, s->stop_time);
    if (is_past(s, t, s->start_time + HORIZON))
        return note_fault(self,
                          "The run goes past the %.9g for which this model was trained. Reduce "
                          "again with t_end = %.9g or more, so that it covers the whole run.",
                          HORIZON, (isfinite(s->stop_time) ? s->stop_time : t) - s->start_time);
    for (int k = 0; k < PARAMETERS + INPUTS; k++) {
        const Variable *v = variable(k);
        if (outside(variable_at(self, k, t), v->least, v->greatest))
            return note_fault(self,
                              "%.200s = %g is too far outside [%g, %g], on which this model was "
                              "trained. It answers from %g to %g: widen the range and reduce "
                              "again.",
                              v->name, variable_at(self, k, t), v->low, v->high, v->least,
                              v->greatest);
    }
    if (rarity(s->parameters) > RAREST)
        return note_fault(self, "This draw is rarer than 1 in 10,000, and an FMU cannot estimate "
                                "its error there. Use model.solve for it, or give the parameters "
                                "ranges.");
    return 0;
}

static double largest_of(int n, const double *values) {
    double largest = -INFINITY;
    for (int i = 0; i < n; i++) largest = apply(OP_MAX, largest, values[i], 0);
    return largest;
}

/* Whether a node that stands for those left out of a peak wins, among self->readings. */
static int peak_has_strayed(Instance *self, const Output *o) {
    int searched = o->count - o->sentinels;
    if (!o->sentinels ||
        !(largest_of(o->sentinels, self->readings + searched) >
          largest_of(searched, self->readings) + o->slack))
        return 0;
    return note_fault(self,
                      "At t = %g the Peak %.200s lies where training never found it, so its value "
                      "is not known. Widen the ranges of the parameters and inputs, and reduce "
                      "again.",
                      self->state.time, o->name);
}

/* Whether the present point has any fault. The engine must be prepared. */
static int has_fault(Instance *self) {
    if (out_of_bounds(self, self->state.time)) return 1;
    for (const Output *o = OUTPUT_LIST; o < OUTPUT_LIST + OUTPUTS; o++) {
        if (!o->sentinels) continue;
        signals_at(self, signal_time(&self->state), self->results);
        engine_readings(self, self->results, o, self->readings);
        if (peak_has_strayed(self, o)) return 1;
    }
    return 0;
}

static void warn_of_ranges(Instance *self, double t) {
    for (int k = 0; k < PARAMETERS + INPUTS; k++) {
        const Variable *v = variable(k);
        if (self->warned[k] || !outside(variable_at(self, k, t), v->low, v->high)) continue;
        self->warned[k] = 1;
        warn(self,
             "%.200s = %g is outside [%g, %g]. A reduced model meets its tolerance only in the "
             "ranges that it was trained on: widen the range and reduce again.",
             v->name, variable_at(self, k, t), v->low, v->high);
    }
}

/* For a time that the importer has settled on. */
static void check_bounds(Instance *self, double t) {
    if (out_of_bounds(self, t)) fail(self, "%s", self->fault);
    warn_of_ranges(self, t);
}
