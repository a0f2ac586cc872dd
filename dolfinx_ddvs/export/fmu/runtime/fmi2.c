/* A reduced model of dolfinx_ddvs behind FMI 2.0, for Model Exchange and Co-Simulation.

   This is the only file to compile. It is C99, and needs the maths library and the three headers
   of the standard, which the importer supplies. The names of its functions start with the model's
   identifier and an underscore. For a shared library, define FMI2_OVERRIDE_FUNCTION_PREFIX. */

#include <float.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "types.h"

#include "model.h"

#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX MODEL_PREFIX
#endif
#include "fmi2Functions.h"

#include "instance.h"

#include "algebra.h"
#include "formulas.h"
#include "signals.h"

/* An engine defines build_engine, start_engine, engine_derivatives, engine_readings,
   engine_advance, engine_needs_event and engine_event. */
#include ENGINE

#include "validity.h"

#include "simulation.h"

/* Value references count through these kinds of variable. */
enum {
    FIRST_INPUT = PARAMETERS,
    FIRST_OUTPUT = FIRST_INPUT + INPUTS,
    FIRST_STATE = FIRST_OUTPUT + OUTPUTS,
    FIRST_DERIVATIVE = FIRST_STATE + STATES,
    VARIABLES = FIRST_DERIVATIVE + STATES
};

/* Opens a call on the component c, to which `fail` returns. */
#define ENTER                                                                                      \
    Instance *const self = (Instance *)c;                                                          \
    if (!self) return fmi2Error;                                                                   \
    self->status = fmi2OK;                                                                         \
    if (setjmp(self->failure)) return fmi2Error

static void expect_phase(Instance *self, Phase phase, const char *call) {
    static const char *const names[] = {"before initialization", "during initialization",
                                        "after initialization"};
    if (self->state.phase != phase) fail(self, "%s may be called only %s.", call, names[phase]);
}

static void expect_type(Instance *self, fmi2Type type, const char *call) {
    if (self->type != type) fail(self, "%s belongs to the other interface of this FMU.", call);
}

static void expect_states(Instance *self, size_t count) {
    if (count != STATES)
        fail(self, "The model has %d states, not %lu.", STATES, (unsigned long)count);
}

static fmi2Status refuse(fmi2Component c, int refused, const char *reason) {
    ENTER;
    if (refused) fail(self, "%s", reason);
    return fmi2OK;
}

/* Creation, initialization and termination */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

/* Warnings and errors are always logged, and there is nothing else to log. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n,
                               const fmi2String names[]) {
    return c ? fmi2OK : fmi2Error;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Instance *self;
    if (!callbacks || !name) return NULL;
    if (!guid || strcmp(guid, GUID)) {
        if (callbacks->logger)
            callbacks->logger(callbacks->componentEnvironment, name, fmi2Error, "logStatusError",
                              "This binary belongs to another modelDescription.xml.");
        return NULL;
    }
    if (!(self = (Instance *)calloc(1, sizeof(Instance) + strlen(name) + 1))) return NULL;
    self->name = strcpy((char *)(self + 1), name);
    self->type = type;
    self->logger = callbacks->logger, self->environment = callbacks->componentEnvironment;
    reset(self);
    return self;
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) forget_engine((Instance *)c);
    free(c);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    ENTER;
    expect_phase(self, INSTANTIATED, "fmi2SetupExperiment");
    if (!isfinite(start)) fail(self, "The start time must be finite.");
    if (TIMED && start != 0)
        fail(self,
             "This model depends on time and has its initial value at t = 0, so it cannot start at "
             "t = %g. Start at 0, or make its functions of time Inputs.",
             start);
    if (has_stop && !(stop >= start))
        fail(self, "The stop time %g must not be before the start time %g.", stop, start);
    self->state.time = self->state.start_time = start;
    self->state.stop_time = has_stop ? stop : INFINITY;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    ENTER;
    expect_phase(self, INSTANTIATED, "fmi2EnterInitializationMode");
    self->state.phase = INITIALIZING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    ENTER;
    expect_phase(self, INITIALIZING, "fmi2ExitInitializationMode");
    check_bounds(self, self->state.time), prepare(self);
    self->state.phase = RUNNING;
    return self->status;
}

fmi2Status fmi2Terminate(fmi2Component c) {
    ENTER;
    if (self->state.phase != RUNNING) return fmi2OK;
    self->state.phase = TERMINATED;
    check_bounds(self, self->state.time); /* an importer may have passed over the last event */
    return self->status;
}

fmi2Status fmi2Reset(fmi2Component c) {
    ENTER;
    reset(self);
    return fmi2OK;
}

/* Variables */

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real value[]) {
    ENTER;
    State *s = &self->state;
    int prepared = 0, derived = 0;
    for (size_t i = 0; i < n; i++) {
        if (vr[i] >= VARIABLES) fail(self, "No variable has the value reference %u.", vr[i]);
        int k = (int)vr[i];
        if (k >= FIRST_OUTPUT && !prepared++) {
            if (is_accepted(s)) check_bounds(self, s->time);
            prepare(self), signals_at(self, signal_time(s), self->results);
        }
        if (k >= FIRST_DERIVATIVE && !derived++) derivatives_now(self, self->derivatives);
        value[i] = k < FIRST_INPUT        ? s->parameters[k]
                   : k < FIRST_OUTPUT     ? s->inputs[k - FIRST_INPUT]
                   : k < FIRST_STATE      ? output_value(self, OUTPUT_LIST + k - FIRST_OUTPUT)
                   : k < FIRST_DERIVATIVE ? s->x[k - FIRST_STATE]
                                          : self->derivatives[k - FIRST_DERIVATIVE];
    }
    return self->status;
}

static void expect_settable(Instance *self, fmi2ValueReference vr, double value) {
    const State *s = &self->state;
    int k = (int)vr;
    if (vr >= FIRST_DERIVATIVE || (k >= FIRST_OUTPUT && k < FIRST_STATE))
        fail(self, "The value reference %u is that of no parameter, input or state.", vr);
    if (k >= FIRST_STATE) expect_phase(self, RUNNING, "fmi2SetReal of a state");
    if (!isfinite(value))
        fail(self, "%.200s must be finite, but is %g.",
             k >= FIRST_STATE ? "A state" : variable(k)->name, value);
    if (k < FIRST_INPUT && s->advanced && value != s->parameters[k])
        fail(self,
             "The parameter %.200s is fixed once time has advanced. Reset the instance to change "
             "it.",
             variable(k)->name);
}

/* If one value cannot be set, none is. An input keeps its slope until another is set. States can
   be set because PyFMI takes its Jacobian that way. */
fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                       const fmi2Real value[]) {
    ENTER;
    State *s = &self->state;
    int changed = 0;
    for (size_t i = 0; i < n; i++) expect_settable(self, vr[i], value[i]);
    for (size_t i = 0; i < n; i++) {
        int k = (int)vr[i];
        if (k < FIRST_INPUT) {
            changed |= s->parameters[k] != value[i];
            s->parameters[k] = value[i];
        } else if (k < FIRST_OUTPUT) {
            s->input_time = s->time, s->input_changed |= s->inputs[k - FIRST_INPUT] != value[i];
            s->inputs[k - FIRST_INPUT] = value[i];
        }
    }
    if (changed) forget_engine(self);
    if (changed && s->phase >= RUNNING) restart(self);
    for (size_t i = 0; i < n; i++)
        if ((int)vr[i] >= FIRST_STATE) s->x[vr[i] - FIRST_STATE] = value[i];
    return self->status;
}

#define ONLY_REALS(call, type)                                                                     \
    fmi2Status call(fmi2Component c, const fmi2ValueReference vr[], size_t n, type value[]) {      \
        return refuse(c, n > 0, "All variables of this model are real.");                          \
    }

ONLY_REALS(fmi2GetInteger, fmi2Integer)
ONLY_REALS(fmi2GetBoolean, fmi2Boolean)
ONLY_REALS(fmi2GetString, fmi2String)
ONLY_REALS(fmi2SetInteger, const fmi2Integer)
ONLY_REALS(fmi2SetBoolean, const fmi2Boolean)
ONLY_REALS(fmi2SetString, const fmi2String)

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t unknowns, const fmi2ValueReference known[],
                                        size_t knowns, const fmi2Real seed[], fmi2Real result[]) {
    return refuse(c, 1, "This model provides no directional derivatives.");
}

/* Saving and restoring */

static void copy_state(Instance *self, const void *from, fmi2FMUstate *to) {
    if (!*to && !(*to = malloc(sizeof(State))))
        fail(self, "There is not enough memory for a state.");
    memcpy(*to, from, sizeof(State));
}

static void expect_own_state(Instance *self, const void *state, size_t size) {
    if (!state || size != sizeof(State) || memcmp(state, GUID, sizeof GUID))
        fail(self, "That state was not saved by this model.");
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    ENTER;
    copy_state(self, &self->state, state);
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    ENTER;
    expect_own_state(self, state, sizeof(State));
    if (memcmp(((State *)state)->parameters, self->state.parameters, sizeof self->state.parameters))
        forget_engine(self);
    memcpy(&self->state, state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    *size = sizeof(State);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                                 size_t size) {
    ENTER;
    expect_own_state(self, state, sizeof(State));
    if (size < sizeof(State)) fail(self, "A state needs %lu bytes.", (unsigned long)sizeof(State));
    memcpy(bytes, state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state) {
    ENTER;
    expect_own_state(self, bytes, size);
    *state = NULL; /* importers need not have set it */
    copy_state(self, bytes, state);
    return fmi2OK;
}

/* Model Exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    ENTER;
    expect_phase(self, RUNNING, "fmi2EnterEventMode");
    self->state.continuous = 0;
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *event) {
    ENTER;
    expect_type(self, fmi2ModelExchange, "fmi2NewDiscreteStates");
    expect_phase(self, RUNNING, "fmi2NewDiscreteStates");
    double before = signal_time(&self->state);
    check_bounds(self, self->state.time), prepare(self), update_stretch(self);
    self->state.event_outdated = 0;
    memset(event, 0, sizeof *event);
    event->valuesOfContinuousStatesChanged = engine_event(self, before, signal_time(&self->state));
    if (has_fault(self)) fail(self, "%s", self->fault);
    event->nextEventTimeDefined = TIMED;
    event->nextEventTime = TIMED ? self->state.stretch_next : 0;
    return self->status;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    ENTER;
    expect_phase(self, RUNNING, "fmi2EnterContinuousTimeMode");
    self->state.continuous = 1;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    ENTER;
    State *s = &self->state;
    expect_phase(self, RUNNING, "fmi2CompletedIntegratorStep");
    prepare(self);
    *terminate = fmi2False;
    if ((*event = has_fault(self))) return self->status;
    warn_of_ranges(self, s->time);
    /* A solver with fixed steps may have passed a time event. And an importer that holds the
       inputs while its solver runs, as FMPy does, makes a jump of each change. A stiff solver
       fails at a jump unless it starts afresh. */
    *event = stretch_has_ended(s) || s->event_outdated ||
             engine_needs_event(self, signal_time(s)) ||
             (s->inputs_held && s->input_changed && s->solver_time >= s->time);
    return self->status;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    ENTER;
    expect_type(self, fmi2ModelExchange, "fmi2SetTime");
    if (!isfinite(time)) fail(self, "The time must be finite.");
    self->state.time = time;
    self->state.advanced |= self->state.phase >= RUNNING && time != self->state.start_time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    ENTER;
    expect_states(self, n);
    if (self->state.states_outdated)
        fail(self, "New parameters have changed the initial states. Read them again with "
                   "fmi2GetContinuousStates, or set the parameters before initialization ends.");
    for (size_t i = 0; i < n; i++) self->state.x[i] = x[i];
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    ENTER;
    expect_states(self, n);
    prepare(self);
    for (size_t i = 0; i < n; i++) x[i] = self->state.x[i];
    self->state.states_outdated = 0;
    return self->status;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t n) {
    ENTER;
    State *s = &self->state;
    expect_states(self, n);
    s->solver_time = s->time, s->inputs_held = s->input_time != s->time, s->input_changed = 0;
    prepare(self);
    if (n) derivatives_now(self, derivatives);
    return self->status;
}

/* The states are already scaled by their effect on the outputs. */
fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t n) {
    ENTER;
    expect_states(self, n);
    for (size_t i = 0; i < n; i++) nominals[i] = 1;
    return fmi2OK;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    return refuse(c, n > 0, "This model has no event indicators.");
}

/* Co-Simulation */

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer order[], const fmi2Real value[]) {
    ENTER;
    expect_type(self, fmi2CoSimulation, "fmi2SetRealInputDerivatives");
    for (size_t i = 0; i < n; i++) {
        if ((int)vr[i] < FIRST_INPUT || vr[i] >= FIRST_OUTPUT)
            fail(self, "The value reference %u is that of no input.", vr[i]);
        if (!isfinite(value[i]) || order[i] < 1 || (order[i] > 1 && value[i] != 0))
            fail(self, "An input takes a finite first derivative, and no higher one.");
    }
    for (size_t i = 0; i < n; i++)
        if (order[i] == 1) self->state.slopes[vr[i] - FIRST_INPUT] = value[i];
    return fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                        const fmi2Integer order[], fmi2Real value[]) {
    return refuse(c, n > 0, "This model provides no derivatives of its outputs.");
}

/* A master's sum of steps may drift from the instance's by this share of a step. */
#define CLOCK_SLACK 1e-3

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    ENTER;
    State *s = &self->state;
    expect_type(self, fmi2CoSimulation, "fmi2DoStep");
    expect_phase(self, RUNNING, "fmi2DoStep");
    if (!(step >= 0) || !isfinite(time + step))
        fail(self, "A step must be finite and not negative, but is %g from t = %g.", step, time);
    if (fabs(time - s->time) > CLOCK_SLACK * step + 1e-9 * fabs(time))
        fail(self,
             "This step starts at t = %g, but the state is that of t = %g. To go back in time, "
             "restore a saved state.",
             time, s->time);
    s->time = time;
    check_bounds(self, time), check_bounds(self, time + step);
    s->advanced |= step > 0;
    prepare(self), advance(self, time + step);
    return self->status;
}

fmi2Status fmi2CancelStep(fmi2Component c) { return refuse(c, 1, "No step is ever left pending."); }

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) {
    return fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)c)->state.time;
    return fmi2OK;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) {
    return fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (kind != fmi2Terminated) return fmi2Discard;
    *value = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) {
    return fmi2Discard;
}
