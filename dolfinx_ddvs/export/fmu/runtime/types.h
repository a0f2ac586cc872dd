/* The plain data in which model.h states a model. */

/* Row i holds values[starts[i]] to values[starts[i + 1] - 1], in the given columns. A dense
   matrix has neither starts nor columns. */
typedef struct {
    int height, width;
    const int *starts, *columns;
    const double *values;
} Matrix;

typedef enum {
    OP_ADD,
    OP_MUL,
    OP_SQUARE,
    OP_DIV,
    OP_POW,
    OP_ABS,
    OP_SQRT,
    OP_EXP,
    OP_LN,
    OP_SIN,
    OP_COS,
    OP_TAN,
    OP_ASIN,
    OP_ACOS,
    OP_ATAN,
    OP_ATAN2,
    OP_SINH,
    OP_COSH,
    OP_TANH,
    OP_ERF,
    OP_MIN,
    OP_MAX,
    OP_LT,
    OP_LE,
    OP_EQ,
    OP_AND,
    OP_OR,
    OP_NOT,
    OP_WHERE
} Operation;

/* a, b and c are the rows of the arguments. Those that an operation lacks repeat a. */
typedef struct {
    Operation op;
    int a, b, c;
} Step;

/* Formulas that fill a table: its rows are the variables, the numbers, then one for each step. */
typedef struct {
    int variables, number_count, step_count, result_count;
    const double *numbers;
    const Step *steps;
    const int *results;
} Formulas;

/* A parameter or an input. It was trained from low to high, and is refused beyond least and
   greatest. */
typedef struct {
    const char *name;
    double start, low, high, least, greatest;
} Variable;

/* An output is made from `count` readings, which are linear in the reduced coordinates. It is
   their weighted sum plus an offset, or a peak: their maximum. The last `sentinels` readings of a
   peak stand for the nodes that were left out, and should never win by more than `slack`. */
typedef struct {
    int first, count, peak, sentinels;
    double slack;
    int weights; /* where its weights and then its offset are, after the signals */
    const char *name;
} Output;

/* An integrand at a few quadrature points. The variables of its formulas are its unknowns, the
   signals, and its fields. `fluxes` gives what multiplies each test, and `slopes` the derivative
   of flux pairs[2 i] by unknown pairs[2 i + 1]. */
typedef struct {
    int points, unknowns, field_count;
    const Formulas *fluxes, *slopes;
    const int *pairs;
    const int *of_rate;   /* (unknowns): whether it is taken of du/dt */
    const double *trials; /* (points, unknowns, coordinates) */
    const double *tests;  /* (points, fluxes, modes), times the quadrature weights */
    const double *fields; /* (points, fields) */
} Rule;
