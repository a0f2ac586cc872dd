/* The engine of a nonlinear or time-varying model.

   With c the modes, l the fixed coordinates and M the mass matrix at u0, the state is c + carry l,
   where carry = M_cc^-1 M_cl. It needs no derivative of an input on the boundary, and while the
   mass is constant it does not jump with one. As in a linear model, it is counted from u0 and
   scaled by the size of the response.

   Where the capacity depends on the field, the state of Model Exchange is instead M^-1 times the
   heat that the body has taken up since u0. Its rate is the net flow of heat, which is smooth
   across any peak of latent heat, and needs no derivative of a boundary value. The coordinates
   follow from it by Newton's method. */

#define SIZE (FIXED + MODES)

#include "equation.h"

#include "enthalpy.h"
#include "peaks.h"

#include "sdirk.h"

/* The backward Euler step that carries the state over a jump, as a share of the window. */
#define JUMP_STEP 1e-10
/* Boundary values that change by a smaller share of themselves have not jumped. */
#define JUMP 1e-9
/* Model Exchange gives the modes with no mass this time constant, as a share of the window. */
#define LAG 1e-7
/* The step of the difference that gives a boundary value's rate, as a share of the window. */
#define DIFFERENCE 1e-7
/* A change of 1 in a state is this share of the smallest response in training. */
#define STATE_UNIT 0.1

typedef struct Engine {
    Equation equation;
    Stages stages;
    double *carry, *takeover; /* (FIXED, MODES): the fixed fields, projected by M and in L2 */
    double *origin, *unit;    /* (MODES): the state at u0, and the size of each state's 1 */
    double *x, *old;          /* (SIZE) */
    double *g, *solved_for;   /* signals, and those at which a steady solution in x holds */
    int solved;
    int by_heat;            /* whether the state is the heat taken up */
    double *heat_of_state;  /* (MODES, SIZE): M, which then gives that heat */
    double *content, *found; /* (MODES) and (SIZE): such a heat, and the latest x found from one */
    /* Model Exchange: the latest moment that the importer has accepted. */
    double seen_time, seen_inputs[INPUTS + 1], *seen_x, *seen_g;
    Band mass; /* the factors of the mass matrix, as they last were */
} Engine;

static void from_heat(Instance *self, const double *state, const double *g, double *x) {
    Engine *e = self->engine;
    Equation *q = &e->equation;
    Balance b = {g, q->initial, q->initial, 1, 0, NULL, NULL, e->content};
    for (int i = 0; i < STATES; i++) x[i] = e->unit[i] * state[i];
    for (size_t i = 0; i < MODES; i++)
        e->content[i] = dot(MODES, e->heat_of_state + i * SIZE + FIXED, x);
    memcpy(x, e->found, sizeof(double) * SIZE);
    if (!solve_balance(q, &b, x))
        fail(self, "No field holds the heat of these states at t = %g. The solution may blow up.",
             self->state.time);
    memcpy(e->found, x, sizeof(double) * SIZE);
}

static void to_heat(Engine *e, const double *g, const double *x, double *state) {
    Equation *q = &e->equation;
    Balance b = {g, q->initial, q->initial, 1, 0, NULL, NULL, e->content};
    memset(e->content, 0, sizeof(double) * MODES), memcpy(e->found, x, sizeof(double) * SIZE);
    set_tangents(q, STORES, x), balance_residuals(q, &b, x), solve_band(&e->mass, q->next + FIXED);
    for (int i = 0; i < STATES; i++) state[i] = q->next[FIXED + i] / e->unit[i];
}

static void coordinates(Instance *self, const double *state, const double *g, double *x) {
    const Engine *e = self->engine;
    if (e->by_heat) {
        from_heat(self, state, g, x);
        return;
    }
    constrain(g, x);
    for (int i = 0; i < STATES; i++) x[FIXED + i] = e->origin[i] + e->unit[i] * state[i];
    for (size_t k = 0; k < LIFTS; k++) add(MODES, -x[k], e->carry + k * MODES, x + FIXED);
}

static void store(Engine *e, const double *g, const double *x, double *state) {
    if (e->by_heat) {
        to_heat(e, g, x, state);
        return;
    }
    for (int i = 0; i < STATES; i++) state[i] = x[FIXED + i] - e->origin[i];
    for (size_t k = 0; k < LIFTS; k++) add(STATES, x[k], e->carry + k * MODES, state);
    for (int i = 0; i < STATES; i++) state[i] /= e->unit[i];
}

/* The signals at time t, with other inputs held in place of the instance's. */
static void signals_with(Instance *self, const double *inputs, double t, double *g) {
    memcpy(self->table, self->state.parameters, sizeof(double) * PARAMETERS);
    memcpy(self->table + PARAMETERS, inputs, sizeof(double) * INPUTS);
    self->table[PARAMETERS + INPUTS] = t;
    evaluate(&SIGNAL_FORMULAS, self->table, g);
}

static int factor_mass(Engine *e, const double *g, const double *x) {
    Equation *q = &e->equation;
    memset(q->rates, 0, sizeof(double) * SIZE);
    linearise(q, g, x, q->rates, MASSLESS);
    set_sensible(q, LATENT, g, x), add_capacities(q, LATENT);
    return factor_sum(q, MASSLESS ? LAG * WINDOW : 0, 1, &e->mass);
}

/* The modes nearest to each fixed field in the product q->mass, whose block has these factors. */
static void project_fixed(const Equation *q, const Band *factors, double *modes) {
    for (size_t k = 0; k < FIXED; k++) {
        for (size_t i = 0; i < MODES; i++) modes[k * MODES + i] = q->mass[i * SIZE + k];
        solve_band(factors, modes + k * MODES);
    }
}

/* Splits the mass at u0, which has just been factored, into the stores' part and the rest. */
static void begin_by_heat(Engine *e) {
    Equation *q = &e->equation;
    if (MASSLESS) add(MODES * SIZE, LAG * WINDOW, q->stiffness, q->linear_mass);
    add(MODES * SIZE, 1, q->linear_mass, e->heat_of_state);
    add(MODES * SIZE, 1, q->mass, e->heat_of_state);
    for (size_t k = 0; k < TERMS; k++)
        if (TERM_OF_RATE[k])
            add(MODES * SIZE, e->g[TERM_SIGNALS[k]], MATRICES + k * MODES * SIZE, q->linear_mass);
}

static Engine *build_engine(Instance *self) {
    Engine *e = (Engine *)take(self, 1, sizeof(Engine));
    Equation *q = &e->equation;
    double inputs[INPUTS + 1];
    new_equation(self, q), e->mass = new_band(self, MODES, MODES);
    new_stages(self, &e->stages);
    e->heat_of_state = zeros(self, MODES, SIZE), e->content = zeros(self, MODES, 1);
    e->found = zeros(self, SIZE, 1), e->seen_x = zeros(self, SIZE, 1);
    e->seen_g = zeros(self, SIGNAL_RESULTS, 1), e->seen_time = INFINITY;
    e->carry = zeros(self, FIXED, MODES), e->takeover = zeros(self, FIXED, MODES);
    e->origin = zeros(self, MODES, 1);
    e->unit = zeros(self, MODES, 1), e->x = zeros(self, SIZE, 1), e->old = zeros(self, SIZE, 1);
    e->g = zeros(self, SIGNAL_RESULTS, 1), e->solved_for = zeros(self, SIGNALS, 1);
    if (STEADY) return e;
    e->by_heat = self->type == fmi2ModelExchange && CONSERVES_HEAT && !CONSTANT_MASS;
    if (self->type == fmi2ModelExchange && LATENT && !CONSERVES_HEAT)
        fail(self, "This model's capacity changes abruptly, and the heat that it stores is no "
                   "known function of the field alone. A solver could pass over latent heat, so "
                   "use the Co-Simulation interface.");

    /* A saved state must mean the same in every instance, so only the parameters may matter. */
    for (int k = 0; k < INPUTS; k++) inputs[k] = (INPUT_LIST[k].low + INPUT_LIST[k].high) / 2;
    signals_with(self, inputs, 0, e->g);
    for (int k = LIFTS; k < FIXED; k++) q->initial[k] = e->g[FIXED_SIGNALS[k]];
    if (!factor_mass(e, e->g, q->initial))
        fail(self, "The mass matrix is singular or not finite at the initial value.");
    if (e->by_heat) begin_by_heat(e);
    project_fixed(q, &e->mass, e->carry);
    memset(q->mass, 0, sizeof(double) * MODES * SIZE);
    for (size_t m = 0; m < MEMBERS; m++)
        add(MODES * SIZE, 1, GRAMS + (m * SIZE + FIXED) * SIZE, q->mass);
    if (!factor_sum(q, 0, 1, &q->factors)) fail(self, "The modes of this model are dependent.");
    project_fixed(q, &q->factors, e->takeover);
    multiply(1, FIXED, MODES, q->initial, e->takeover, e->origin);
    memcpy(e->found + FIXED, e->origin, sizeof(double) * MODES);
    for (size_t i = 0; i < MODES; i++) {
        size_t member = MODE_MEMBERS[i], place = FIXED + i;
        e->unit[i] =
            STATE_UNIT * RESPONSES[member] / sqrt(GRAMS[(member * SIZE + place) * SIZE + place]);
        e->x[place] = 1;
        for (int k = 0; k < GAUGES.height; k++)
            e->unit[i] = fmin(e->unit[i], STATE_UNIT / fabs(row_times(&GAUGES, k, e->x)));
        e->x[place] = 0;
        if (!(e->unit[i] > 0 && isfinite(e->unit[i]))) e->unit[i] = 1;
    }
    return e;
}

/* Takes the state from the coordinates `old` to the signals e->g in an instant. Newton's
   method starts from the nearest field, since a term such as 300 / T is not finite at 0 K. */
static void jump(Instance *self, const double *old, double t) {
    Engine *e = self->engine;
    Balance b = {e->g, old, old, 1 / (JUMP_STEP * WINDOW), 0, NULL, NULL, NULL};
    memcpy(e->x, old, sizeof(double) * SIZE), constrain(e->g, e->x);
    for (size_t k = 0; k < FIXED; k++)
        add(MODES, old[k] - e->x[k], e->takeover + k * MODES, e->x + FIXED);
    if (!(LATENT ? solve_balance(&e->equation, &b, e->x)
                 : newton(&e->equation, e->g, e->x, old, b.inverse)))
        fail(self, "The solution cannot be followed past t = %g, where the data jump.", t);
    store(e, e->g, e->x, self->state.x);
}

static void remember_inputs(Instance *self, double t) {
    for (int k = 0; k < INPUTS; k++) self->state.settled_inputs[k] = input_at(self, k, t);
    self->state.settled_time = t;
}

/* Model Exchange: notes an accepted moment. If a `step` of the importer's solver led to it, that
   must not have passed over a peak, which the solver cannot have seen. */
static void accept_moment(Instance *self, double t, int step) {
    Engine *e = self->engine;
    Equation *q = &e->equation;
    if (STEADY || self->type != fmi2ModelExchange || !(WATCHES + SIGNAL_PEAKS.result_count)) return;
    signals_at(self, t, e->g), coordinates(self, self->state.x, e->g, e->x);
    if (step && t > e->seen_time &&
        (skips_peak(q, e->seen_g, e->seen_x, e->g, e->x, t - e->seen_time) ||
         inputs_skip_peak(self, q, e->seen_inputs, t)))
        fail(self,
             "The step from t = %g to %g has passed over a narrow peak of a term, as the field or "
             "an input changed. Use the Co-Simulation interface, which follows it, or shorten the "
             "solver's steps and the output interval.",
             e->seen_time, t);
    for (int k = 0; k < INPUTS; k++) e->seen_inputs[k] = input_at(self, k, t);
    memcpy(e->seen_x, e->x, sizeof(double) * SIZE);
    memcpy(e->seen_g, e->g, sizeof(double) * SIGNALS);
    e->seen_time = t;
}

static void start_engine(Instance *self) {
    Engine *e = self->engine;
    State *s = &self->state;
    if (STEADY) return;
    signals_at(self, s->time, e->g);
    jump(self, e->equation.initial, s->time);
    remember_inputs(self, s->time), accept_moment(self, s->time, 0);
    s->step_size = FIRST_STEP;
}

/* Sets e->g and e->x at time t, and e->old at `before` under the settled inputs. Returns whether
   the boundary values differ. */
static int boundary_has_moved(Instance *self, double before, double t) {
    Engine *e = self->engine;
    signals_with(self, self->state.settled_inputs, before, e->g);
    coordinates(self, self->state.x, e->g, e->old);
    signals_at(self, t, e->g), coordinates(self, self->state.x, e->g, e->x);
    for (int k = 0; k < LIFTS; k++)
        if (fabs(e->x[k] - e->old[k]) > JUMP * fabs(e->x[k])) return 1;
    return 0;
}

/* After a step. Under a mass that varies, a state that is not the heat must follow when an input
   moves the boundary. */
static int engine_needs_event(Instance *self, double t) {
    accept_moment(self, t, 1);
    return !STEADY && !CONSTANT_MASS && !self->engine->by_heat && boundary_has_moved(self, t, t);
}

/* Lets the state follow the data from time `before` to t. Returns whether it had to. */
static int engine_event(Instance *self, double before, double t) {
    int moved = !STEADY && !CONSTANT_MASS && (MASSLESS || !self->engine->by_heat) &&
                (boundary_has_moved(self, before, t) || MASSLESS);
    if (moved) jump(self, self->engine->old, t);
    remember_inputs(self, t), accept_moment(self, t, 0);
    return moved;
}

static void engine_derivatives(Instance *self, double t, double *derivatives) {
    Engine *e = self->engine;
    Equation *q = &e->equation;
    const State *s = &self->state;
    double *rates = e->old;
    if (STEADY) return;
    memset(rates, 0, sizeof(double) * SIZE);
    if (TIMED && !CONSTANT_MASS && !e->by_heat) { /* else the boundary's rates cancel */
        double early = fmax(t - DIFFERENCE * WINDOW, fmax(s->stretch_start, s->start_time));
        double late = fmin(t + DIFFERENCE * WINDOW, s->stretch_end);
        signals_at(self, early, e->g), constrain(e->g, e->x);
        signals_at(self, late, e->g), constrain(e->g, rates);
        for (int k = 0; k < LIFTS; k++)
            rates[k] = late > early ? (rates[k] - e->x[k]) / (late - early) : 0;
    }
    signals_at(self, t, e->g), coordinates(self, s->x, e->g, e->x);
    for (size_t k = 0; k < LIFTS; k++) add(MODES, -rates[k], e->carry + k * MODES, rates + FIXED);
    /* G is linear in the rates, and these are the ones at which the state stands still. */
    residual(q, e->g, e->x, rates, derivatives);
    if (CONSTANT_MASS || e->by_heat || factor_mass(e, e->g, e->x))
        solve_band(&e->mass, derivatives);
    else derivatives[0] = NAN;
    for (int i = 0; i < STATES; i++) derivatives[i] /= -e->unit[i];
}

/* A steady solution, from the one in training whose parameters and inputs are nearest. */
static void solve_steady(Instance *self, const double *g) {
    Engine *e = self->engine;
    double least = INFINITY;
    if (e->solved && !memcmp(g, e->solved_for, sizeof(double) * SIGNALS)) return;
    for (size_t a = 0; a < GUESS_COUNT; a++) {
        double distance = 0;
        for (int k = 0; k < PARAMETERS + INPUTS; k++) {
            const Variable *v = k < PARAMETERS ? PARAMETER_LIST + k : INPUT_LIST + (k - PARAMETERS);
            double value =
                k < PARAMETERS ? self->state.parameters[k] : self->state.inputs[k - PARAMETERS];
            double anchor = ANCHORS[a * (PARAMETERS + INPUTS) + k];
            distance +=
                pow(LOGARITHMIC[k] ? log(fmax(value, v->low) / anchor) / log(v->high / v->low)
                                   : (value - anchor) / (v->high - v->low),
                    2);
        }
        if (distance < least)
            least = distance, memcpy(e->x, GUESSES + a * SIZE, sizeof(double) * SIZE);
    }
    if (!(e->solved = newton(&e->equation, g, e->x, e->old, 0)))
        fail(self, "Newton's method finds no steady solution at these parameters and inputs. There "
                   "may be none, as in thermal runaway.");
    memcpy(e->solved_for, g, sizeof(double) * SIGNALS);
}

static void engine_readings(Instance *self, const double *g, const Output *o, double *readings) {
    Engine *e = self->engine;
    if (STEADY) solve_steady(self, g);
    else coordinates(self, self->state.x, g, e->x);
    for (int r = 0; r < o->count; r++) readings[r] = row_times(&READING_ROWS, o->first + r, e->x);
}

static void engine_advance(Instance *self, double t0, double t1) {
    Engine *e = self->engine;
    if (STEADY) return;
    engine_event(self, self->state.settled_time, t0);
    signals_at(self, t0, e->g), coordinates(self, self->state.x, e->g, e->x);
    integrate(self, &e->equation, &e->stages, e->x, t0, t1);
    store(e, e->stages.g, e->x, self->state.x);
    remember_inputs(self, t1);
}
