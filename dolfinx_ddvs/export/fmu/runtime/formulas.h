/* Formulas at a point, and over an interval, which shows what samples of them would miss. */

static int table_rows(const Formulas *f) { return f->variables + f->number_count + f->step_count; }

/* Conditions are the numbers 0 and 1. */
static double apply(Operation op, double a, double b, double c) {
    switch (op) {
    case OP_ADD: return a + b;
    case OP_MUL: return a * b;
    case OP_SQUARE: return a * a;
    case OP_DIV: return a / b;
    case OP_POW: return pow(a, b);
    case OP_ABS: return fabs(a);
    case OP_SQRT: return sqrt(a);
    case OP_EXP: return exp(a);
    case OP_LN: return log(a);
    case OP_SIN: return sin(a);
    case OP_COS: return cos(a);
    case OP_TAN: return tan(a);
    case OP_ASIN: return asin(a);
    case OP_ACOS: return acos(a);
    case OP_ATAN: return atan(a);
    case OP_ATAN2: return atan2(a, b);
    case OP_SINH: return sinh(a);
    case OP_COSH: return cosh(a);
    case OP_TANH: return tanh(a);
    case OP_ERF: return erf(a);
    case OP_MIN:
    case OP_AND: return a < b || isnan(a) ? a : b;
    case OP_MAX:
    case OP_OR: return a > b || isnan(a) ? a : b;
    case OP_LT: return a < b;
    case OP_LE: return a <= b;
    case OP_EQ: return a == b;
    case OP_NOT: return 1 - a;
    case OP_WHERE: return a != 0 ? b : c;
    }
    return NAN;
}

/* Fills a table whose variables are set, and copies out the results unless those are NULL. */
static void evaluate(const Formulas *f, double *table, double *results) {
    double *row = table + f->variables;
    for (int i = 0; i < f->number_count; i++) *row++ = f->numbers[i];
    for (int i = 0; i < f->step_count; i++) {
        const Step *s = f->steps + i;
        *row++ = apply(s->op, table[s->a], table[s->b], table[s->c]);
    }
    for (int i = 0; results && i < f->result_count; i++) results[i] = table[f->results[i]];
}

/* What an interval may hold: a jump or a kink, a narrow peak or a pole, or many oscillations. */
enum { SWITCH = 1, FEATURE = 2, WAVE = 4 };

/* Over a range this short of its argument, or of the argument's logarithm for a power or a
   quotient, no elementary function has a feature of its own. */
#define TAME 2.0
/* A value that varies by less than this share of itself is constant, and so is an exponential
   that stays below it. */
#define FLAT 1e-15
#define NEGLIGIBLE 1e-30
#define HALF_TURN 3.14159265358979323846

static int holds_zero(Enclosure a) { return a.low <= 0 && a.high >= 0; }

static int spans_scales(Enclosure a) {
    return a.low < a.high && (holds_zero(a) || fabs(log(a.high / a.low)) > TAME);
}

/* Whether [a.low, a.high] holds phase plus a multiple of period. */
static int meets(Enclosure a, double phase, double period) {
    return floor((a.high - phase) / period) >= ceil((a.low - phase) / period);
}

/* Whether a < b, as `op` compares them, is true in one place and false in another. */
static int undecided(Operation op, Enclosure a, Enclosure b) {
    if (op == OP_LE) return a.low <= b.high && a.high > b.low;
    return a.low < b.high && a.high >= b.low;
}

/* Most operations are monotone in each argument, and have their extremes at the corners. */
static Enclosure enclose_step(Operation op, Enclosure a, Enclosure b, Enclosure c) {
    Enclosure r = {INFINITY, -INFINITY, 0, 0, 0, 0};
    int unbounded = 0, wide = a.high - a.low > TAME;
    double flat;
    if (op == OP_WHERE) {
        if (a.low == a.high) return a.low != 0 ? b : c;
        r.low = fmin(b.low, c.low), r.high = fmax(b.high, c.high);
        r.flags = a.flags | b.flags | c.flags;
        return r;
    }
    if (op == OP_SQRT || op == OP_LN || (op == OP_POW && b.low != floor(b.high)))
        a.low = fmax(a.low, 0), a.high = fmax(a.high, 0);
    if (op == OP_ASIN || op == OP_ACOS) a.low = fmax(a.low, -1), a.high = fmin(a.high, 1);
    for (int k = 0; k < 4; k++) {
        double value = apply(op, k & 1 ? a.high : a.low, k & 2 ? b.high : b.low, 0);
        r.low = fmin(r.low, value), r.high = fmax(r.high, value);
    }
    r.flags = a.flags | b.flags;
    switch (op) {
    case OP_ABS:
        if (a.low < 0 && a.high >= 0) r.low = 0, r.flags |= SWITCH;
        break;
    case OP_SQUARE:
        if (holds_zero(a)) r.low = 0;
        break;
    case OP_DIV:
        unbounded = holds_zero(b);
        if (spans_scales(b)) r.flags |= FEATURE;
        break;
    case OP_POW:
        if (holds_zero(a) && b.high > 0) r.low = fmin(r.low, 0);
        unbounded = holds_zero(a) && b.low < 0;
        if (b.low == b.high ? (b.low < 0 || b.low != floor(b.low)) && spans_scales(a)
                            : spans_scales(r))
            r.flags |= FEATURE;
        break;
    case OP_SQRT:
    case OP_LN:
        if (spans_scales(a)) r.flags |= FEATURE;
        break;
    case OP_SIN:
    case OP_COS: {
        double crest = op == OP_SIN ? HALF_TURN / 2 : 0;
        if (meets(a, crest, 2 * HALF_TURN)) r.high = 1;
        if (meets(a, crest + HALF_TURN, 2 * HALF_TURN)) r.low = -1;
        if (wide) r.flags |= WAVE;
        break;
    }
    case OP_TAN:
        if ((unbounded = meets(a, HALF_TURN / 2, HALF_TURN))) r.flags |= FEATURE;
        break;
    case OP_ATAN2:
        if (a.low < 0 && a.high >= 0 && b.low <= 0)
            r.low = -HALF_TURN, r.high = HALF_TURN, r.flags |= SWITCH;
        else if (r.high - r.low > TAME / 2) r.flags |= FEATURE;
        break;
    case OP_ATAN:
        if (r.high - r.low > TAME / 2) r.flags |= FEATURE;
        break;
    case OP_COSH:
        if (holds_zero(a)) r.low = 1;
        /* fall through */
    case OP_EXP:
    case OP_SINH:
    case OP_TANH:
    case OP_ERF:
        if (wide) r.flags |= FEATURE;
        break;
    case OP_MIN:
    case OP_MAX:
    case OP_LT:
    case OP_LE:
        if (undecided(op, a, b)) r.flags |= SWITCH;
        break;
    case OP_EQ: /* equality at one instant has no effect */
        if (a.low < a.high || b.low < b.high) r.low = 0, r.high = (r.flags & SWITCH) != 0;
        break;
    default: break;
    }
    if (unbounded || r.low > r.high) r.low = -INFINITY, r.high = INFINITY;
    /* An unbounded value is not flat, though infinity is no more than a share of itself. */
    flat = FLAT * fmin(fabs(r.low), fabs(r.high)) + (op == OP_EXP ? FLAT : NEGLIGIBLE);
    if (r.low == r.high || (isfinite(flat) && r.high - r.low <= flat)) r.flags = 0;
    return r;
}

/* A variable that goes from first to last as s goes from -1 to 1. */
static Enclosure line(double first, double last) {
    Enclosure r = {fmin(first, last), fmax(first, last), 0, 0, 0, 0};
    r.middle = (first + last) / 2, r.slope = (last - first) / 2;
    r.rest = DBL_EPSILON * (fabs(first) + fabs(last));
    return r;
}

static Enclosure line_product(Enclosure a, Enclosure b) {
    double wide_a = fabs(a.slope) + a.rest, wide_b = fabs(b.slope) + b.rest;
    Enclosure r = a;
    r.middle = a.middle * b.middle, r.slope = a.middle * b.slope + b.middle * a.slope;
    r.rest = fabs(a.middle) * b.rest + fabs(b.middle) * a.rest + wide_a * wide_b;
    return r;
}

/* Narrows the enclosure r of a polynomial operation. Where terms cancel, as in a square that is
   multiplied out, their slopes along the line do too. */
static Enclosure narrowed(Operation op, Enclosure r, Enclosure a, Enclosure b) {
    Enclosure p = a;
    double radius;
    if (op == OP_ADD) p.middle += b.middle, p.slope += b.slope, p.rest += b.rest;
    else if (op == OP_MUL || op == OP_SQUARE) p = line_product(a, op == OP_MUL ? b : a);
    else if (op == OP_DIV && b.low == b.high) p = line_product(a, line(1 / b.low, 1 / b.low));
    else if (op == OP_POW && b.low == b.high && b.low == floor(b.low) && b.low > 0 && b.low <= 16)
        for (int k = 1; k < b.low; k++) p = line_product(p, a);
    else p.rest = INFINITY;
    p.rest += 16 * DBL_EPSILON * (fabs(p.middle) + fabs(p.slope) + p.rest);
    if (!(p.rest < (r.high - r.low) / 2)) {
        r.middle = (r.low + r.high) / 2, r.slope = 0;
        r.rest = (r.high - r.low) / 2 + DBL_EPSILON * fabs(r.middle);
        return r;
    }
    r.middle = p.middle, r.slope = p.slope, r.rest = p.rest, radius = fabs(p.slope) + p.rest;
    r.low = fmax(r.low, p.middle - radius), r.high = fmin(r.high, p.middle + radius);
    return r;
}

/* The flags of all results, from a table whose variables are set to lines. */
static int enclose(const Formulas *f, Enclosure *table) {
    Enclosure *row = table + f->variables;
    int flags = 0;
    for (int i = 0; i < f->number_count; i++) *row++ = line(f->numbers[i], f->numbers[i]);
    for (int i = 0; i < f->step_count; i++) {
        const Step *s = f->steps + i;
        Enclosure a = table[s->a], b = table[s->b];
        *row++ = narrowed(s->op, enclose_step(s->op, a, b, table[s->c]), a, b);
    }
    for (int i = 0; i < f->result_count; i++) flags |= table[f->results[i]].flags;
    return flags;
}

/* Whether some comparison comes out differently in two evaluated tables. */
static int flipped(const Formulas *f, const double *first, const double *second) {
    for (int i = 0; i < f->step_count; i++) {
        const Step *s = f->steps + i;
        if (s->op == OP_ABS || s->op == OP_ATAN2) {
            if ((first[s->a] < 0) != (second[s->a] < 0)) return 1;
        } else if (s->op == OP_LT || s->op == OP_LE || s->op == OP_MIN || s->op == OP_MAX) {
            Operation op = s->op == OP_LE ? OP_LE : OP_LT;
            if (apply(op, first[s->a], first[s->b], 0) != apply(op, second[s->a], second[s->b], 0))
                return 1;
        }
    }
    return 0;
}
