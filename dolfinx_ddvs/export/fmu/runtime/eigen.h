/* The symmetric eigenproblem of a stiffness and a mass matrix. */

/* Implicit QR steps that one eigenvalue may take. Two or three are usual. */
#define MOST_QR_STEPS 60

/* Replaces a's lower triangle by its Cholesky factor. Returns 0 unless a is positive definite. */
static int cholesky(int n, double *a) {
    for (size_t i = 0; i < (size_t)n; i++)
        for (size_t j = 0; j <= i; j++) {
            double rest = a[i * n + j] - dot((int)j, a + i * n, a + j * n);
            if (i == j && !(rest > 0)) return 0;
            a[i * n + j] = i == j ? sqrt(rest) : rest / a[j * n + j];
        }
    return 1;
}

/* b = root^-1 b, for a lower triangle and a square b. */
static void solve_lower(int n, const double *root, double *b) {
    for (size_t i = 0; i < (size_t)n; i++) {
        for (size_t j = 0; j < i; j++) add(n, -root[i * n + j], b + j * n, b + i * n);
        for (size_t j = 0; j < (size_t)n; j++) b[i * n + j] /= root[i * n + i];
    }
}

/* Householder reflections H make a tridiagonal, and each takes `rows` to H rows. */
static void tridiagonalise(int n, double *a, double *rows, double *v, double *p) {
    for (size_t k = 0; k + 2 < (size_t)n; k++) {
        int rest = n - (int)k - 1;
        double *column = a + k * n + k + 1, *block = column + n;
        double length = copysign(sqrt(dot(rest, column, column)), column[0]), size;
        memcpy(v, column, sizeof(double) * rest);
        v[0] += length;
        size = sqrt(dot(rest, v, v) / 2);
        if (size == 0) continue;
        for (int i = 0; i < rest; i++) v[i] /= size; /* now H = I - v v' */
        column[0] = -length;
        for (int i = 0; i < rest; i++) p[i] = dot(rest, block + (size_t)i * n, v);
        add(rest, -dot(rest, p, v) / 2, v, p);
        for (int i = 0; i < rest; i++) {
            add(rest, -v[i], p, block + (size_t)i * n);
            add(rest, -p[i], v, block + (size_t)i * n);
        }
        memset(p, 0, sizeof(double) * n);
        for (int i = 0; i < rest; i++) add(n, v[i], rows + (k + 1 + i) * n, p);
        for (int i = 0; i < rest; i++) add(n, -v[i], p, rows + (k + 1 + i) * n);
    }
}

/* One QR step with Wilkinson's shift on the rows first to last of the tridiagonal (d, e). */
static void qr_step(int n, int first, int last, double *d, double *e, double *rows) {
    double gap = (d[last - 1] - d[last]) / 2, corner = e[last - 1];
    double shift = d[last] - corner * (corner / (gap + copysign(hypot(gap, corner), gap)));
    double x = d[first] - shift, bulge = e[first];
    for (int k = first; k < last; k++) {
        double r = hypot(x, bulge), c = r > 0 ? x / r : 1, s = r > 0 ? bulge / r : 0;
        double moved = s * (s * (d[k + 1] - d[k]) + 2 * c * e[k]);
        double *upper = rows + (size_t)k * n, *lower = upper + n;
        if (k > first) e[k - 1] = r;
        x = e[k] = c * s * (d[k + 1] - d[k]) + (c * c - s * s) * e[k];
        d[k] += moved, d[k + 1] -= moved;
        if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
        for (int j = 0; j < n; j++) {
            double kept = upper[j];
            upper[j] = c * kept + s * lower[j], lower[j] = c * lower[j] - s * kept;
        }
    }
}

/* Finds `rows` with  rows shifted rows' = I  and  rows mass rows' = diag(constants).

   These time constants, unlike their inverses, leave the slow modes accurate beside very fast
   ones, and allow a singular mass. Returns 0 unless `shifted` is positive definite. */
static int diagonalise(Instance *self, int n, const double *shifted, const double *mass,
                       double *constants, double *rows) {
    Block *mark = self->blocks;
    double *root = zeros(self, n, n), *a = zeros(self, n, n), *e = zeros(self, n, 1), largest = 0;
    int definite, last = n - 1, steps = 0;
    memcpy(root, shifted, sizeof(double) * n * n);
    memcpy(a, mass, sizeof(double) * n * n);
    if ((definite = cholesky(n, root))) {
        solve_lower(n, root, a), transpose(n, a), solve_lower(n, root, a);
        memset(rows, 0, sizeof(double) * n * n);
        for (size_t i = 0; i < (size_t)n; i++) rows[i * n + i] = 1;
        solve_lower(n, root, rows);
        tridiagonalise(n, a, rows, constants, e);
        for (size_t i = 0; i < (size_t)n; i++) {
            constants[i] = a[i * n + i], e[i] = i + 1 < (size_t)n ? a[i * n + i + 1] : 0;
            largest = fmax(largest, fabs(constants[i]));
        }
    }
    while (definite && last > 0) {
        int first = last;
        while (first > 0 &&
               fabs(e[first - 1]) > DBL_EPSILON * (fabs(constants[first - 1]) +
                                                   fabs(constants[first]) + DBL_EPSILON * largest))
            first--;
        if (first == last) last--, steps = 0;
        else if (++steps > MOST_QR_STEPS) fail(self, "The reduced system has no modes here.");
        else qr_step(n, first, last, constants, e, rows);
    }
    release(self, mark);
    return definite;
}
