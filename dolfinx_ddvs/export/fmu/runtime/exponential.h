/* The exact step of  x' = -R x + f  for a polynomial f.

   With Z = -h R and f = sum_k f_k (t / h)^k,  x(h) = x + (exp(Z) - I) x + h sum_k k! phi_(k+1) f_k,
   where phi_k = sum_j Z^j / (j + k)!. */

/* With |Z| at most 1/2, this many terms of the series reach rounding. */
#define SERIES_TERMS 14

static double factorial(int k) { return k > 1 ? k * factorial(k - 1) : 1; }

/* Fills `phi` (count + 1, n, n) with exp(Z) - I and phi_1 to phi_count, by halving h until the
   series converge and then doubling it. Leaving I out keeps slow modes exact beside fast ones.
   `work` is (2, n, n). */
static void exponentials(int n, const double *rates, double h, int count, double *phi,
                         double *work) {
    size_t area = (size_t)n * n;
    double norm = 0, *z = work, *product = work + area, *top = phi + count * area;
    int halvings = 0;
    for (size_t i = 0; i < (size_t)n; i++) {
        double sum = 0;
        for (size_t j = 0; j < (size_t)n; j++) sum += fabs(rates[i * n + j]);
        norm = fmax(norm, sum);
    }
    for (; norm * h > 0.5 && isfinite(norm); h /= 2) halvings++;
    for (size_t i = 0; i < area; i++) z[i] = -h * rates[i], top[i] = 0;
    for (int k = count + SERIES_TERMS; k >= 0; k--) { /* phi_k = I / k! + Z phi_(k+1) */
        double *next = k < count ? phi + k * area : top, term = k > 0 ? 1 / factorial(k) : 0;
        multiply(n, n, n, z, k < count ? next + area : top, product);
        memcpy(next, product, sizeof(double) * area);
        for (size_t i = 0; i < (size_t)n; i++) next[i * n + i] += term;
    }
    while (halvings--)
        for (int k = count; k >= 0; k--) {
            double *each = phi + k * area, share = 1.0 / (1 << k);
            multiply(n, n, n, phi, each, product);
            for (int j = 1; j < k; j++)
                add((int)area, 1 / factorial(k - j), phi + j * area, product);
            for (size_t i = 0; i < area; i++) each[i] = share * (2 * each[i] + product[i]);
        }
}
