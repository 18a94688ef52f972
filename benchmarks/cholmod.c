/* CHOLMOD on a lower triangle from standard input: n and the number of entries, then CSC arrays.
 *
 * The argument is amd or metis. It prints the seconds for the analysis, for a first factorisation and for a second in
 * the same storage; then the log-determinant, the flops, and the most bytes that CHOLMOD held, with the matrix.
 */
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <suitesparse/cholmod.h>
#include <time.h>

static double lap(void) {
    static double last;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    double before = last;
    last = now.tv_sec + 1e-9 * now.tv_nsec;
    return last - before;
}

int main(int count, char **words) {
    cholmod_common common;
    int sizes[2];
    if (count != 2 || fread(sizes, sizeof(int), 2, stdin) != 2) return 2;
    size_t n = sizes[0], entries = sizes[1];
    cholmod_start(&common);
    common.nmethods = 1;
    common.method[0].ordering = strcmp(words[1], "metis") ? CHOLMOD_AMD : CHOLMOD_METIS;
    cholmod_sparse *A = cholmod_allocate_sparse(n, n, entries, 1, 1, -1, CHOLMOD_REAL, &common);
    if (fread(A->p, sizeof(int), n + 1, stdin) + fread(A->i, sizeof(int), entries, stdin) +
            fread(A->x, sizeof(double), entries, stdin) != n + 1 + 2 * entries) return 2;

    lap();
    cholmod_factor *L = cholmod_analyze(A, &common);
    printf("%g ", lap());
    for (int turn = 0; turn < 2; turn++) {
        if (!cholmod_factorize(A, L, &common) || common.status != CHOLMOD_OK) return 1;
        printf("%g ", lap());
    }

    double logdet = 0, *x = L->x;
    int *super = L->super, *rows = L->pi, *values = L->px, *starts = L->p;
    for (size_t s = 0; L->is_super && s < L->nsuper; s++)
        for (long j = 0; j < super[s + 1] - super[s]; j++)
            logdet += 2 * log(x[values[s] + j * (rows[s + 1] - rows[s] + 1)]);
    for (size_t j = 0; !L->is_super && j < n; j++) logdet += (L->is_ll ? 2 : 1) * log(x[starts[j]]);
    printf("%.17g %g %zu\n", logdet, common.fl, common.memory_usage);
    return 0;
}
