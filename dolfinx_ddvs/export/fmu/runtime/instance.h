/* An instance, with its memory and its messages. Instances share nothing that changes. */

#define MESSAGE 1024

typedef enum { INSTANTIATED, INITIALIZING, RUNNING, TERMINATED } Phase;

/* All that is saved and restored. The rest of an instance follows from the parameters. */
typedef struct {
    char guid[sizeof GUID];
    Phase phase;
    double time, start_time, stop_time;
    int advanced; /* whether time has left the start, which fixes the parameters */
    /* Model Exchange: whether it is in Continuous-Time Mode, and whether new parameters have
       outdated the event time and the states that the importer has read. */
    int continuous, event_outdated, states_outdated;
    /* Model Exchange reads the signals between these times, so that a solver sees no jump before
       the event that announces it. The next stretch begins at stretch_next. */
    double stretch_start, stretch_end, stretch_next;
    /* Model Exchange: the times at which inputs were last set and derivatives last asked for,
       whether those used inputs set for another time, and whether an input has changed since. */
    double input_time, solver_time;
    int inputs_held, input_changed;
    /* A nonlinear model's next step, and the time and inputs that its state has caught up with. */
    double step_size, settled_time, settled_inputs[INPUTS + 1];
    double parameters[PARAMETERS + 1];
    double inputs[INPUTS + 1], slopes[INPUTS + 1];
    double x[STATES + 1];
} State;

typedef union Block {
    union Block *previous;
    long double alignment;
} Block;

typedef struct {
    double low, high;
    int flags;
    double middle, slope, rest; /* along a line it is within rest of middle + slope s, |s| <= 1 */
} Enclosure;

typedef struct {
    State state;
    fmi2Type type;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char *name;
    fmi2Status status; /* of the call in progress */
    jmp_buf failure;   /* where that call goes when it fails */
    Block *blocks;
    struct Engine *engine; /* NULL until it is built for the present parameters */
    double *table, *other_table, *results, *readings, *derivatives;
    Enclosure *enclosures;
    long budget; /* what is left of the work that one search or step may take */
    char warned[PARAMETERS + INPUTS + 1]; /* of each one's range */
    char fault[MESSAGE];
} Instance;

static void say(Instance *self, fmi2Status status, const char *format, va_list arguments) {
    char text[MESSAGE], escaped[2 * MESSAGE], *to = escaped;
    const char *from;
    if (status > self->status) self->status = status;
    if (!self->logger) return;
    vsnprintf(text, sizeof text, format, arguments);
    /* The logger reads % as printf does, and # as the start of a reference to a variable. */
    for (from = text; *from; *to++ = *from++)
        if (*from == '%' || *from == '#') *to++ = *from;
    *to = 0;
    self->logger(self->environment, self->name, status,
                 status == fmi2Warning ? "logStatusWarning" : "logStatusError", escaped);
}

static void warn(Instance *self, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(self, fmi2Warning, format, arguments);
    va_end(arguments);
}

/* Ends the call in progress with fmi2Error. */
static void fail(Instance *self, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(self, fmi2Error, format, arguments);
    va_end(arguments);
    longjmp(self->failure, 1);
}

/* Keeps a message for the caller, which knows whether it is an error. Returns 1. */
static int note_fault(Instance *self, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(self->fault, sizeof self->fault, format, arguments);
    va_end(arguments);
    return 1;
}

/* Zeroed memory, which lasts until `release` is given an earlier value of self->blocks. */
static void *take(Instance *self, size_t count, size_t size) {
    Block *block = (Block *)calloc(1, sizeof(Block) + count * size);
    if (!block) fail(self, "There is not enough memory for this model.");
    block->previous = self->blocks;
    self->blocks = block;
    return block + 1;
}

static double *zeros(Instance *self, size_t rows, size_t columns) {
    return (double *)take(self, rows * columns, sizeof(double));
}

static void release(Instance *self, Block *mark) {
    while (self->blocks != mark) {
        Block *previous = self->blocks->previous;
        free(self->blocks);
        self->blocks = previous;
    }
}
