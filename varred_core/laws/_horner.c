/* `Table._look_up` in one pass over the values, with the same rounding. */

#include <Python.h>
#include <stdint.h>
#include <string.h>

static inline uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Of the cell that holds the point. Cell 0 holds NaN, and stands for all that lies outside. */
static inline const double *coefficients_at(double point, const double *table, int terms,
                                            uint64_t cells, double rounder, double low) {
    uint64_t cell = bits_of(point + rounder) - bits_of(rounder + low);
    return table + (cell < cells ? cell : 0) * terms;
}

/* Inlined for a constant number of terms, so that the inner loop is unrolled. */
static inline void evaluate(const double *x, double *out, Py_ssize_t count, const double *table,
                            int terms, uint64_t cells, double rounder, double low) {
    for (Py_ssize_t at = 0; at < count; at++) {
        double point = x[at];
        const double *coefficients = coefficients_at(point, table, terms, cells, rounder, low);
        double value = coefficients[0];
        for (int term = 1; term < terms; term++) value = value * point + coefficients[term];
        out[at] = value;
    }
}

/* The same for cubics, four at a time where the processor can. Gives how many it has done. */
#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define HAS_FOURS __builtin_cpu_supports("avx2")
__attribute__((target("avx2")))
static Py_ssize_t by_fours(const double *x, double *out, Py_ssize_t count, const double *table,
                           uint64_t cells, double rounder, double low) {
    Py_ssize_t at = 0;
    for (; at + 4 <= count; at += 4) {
        const double *rows[4];
        for (int k = 0; k < 4; k++)
            rows[k] = coefficients_at(x[at + k], table, 4, cells, rounder, low);
        __m256d points = _mm256_loadu_pd(x + at), terms[4];
        for (int term = 0; term < 4; term += 2) { /* a transpose is quicker than a gather */
            __m256d even = _mm256_loadu2_m128d(rows[2] + term, rows[0] + term);
            __m256d odd = _mm256_loadu2_m128d(rows[3] + term, rows[1] + term);
            terms[term] = _mm256_unpacklo_pd(even, odd);
            terms[term + 1] = _mm256_unpackhi_pd(even, odd);
        }
        __m256d values = terms[0];
        for (int term = 1; term < 4; term++) values = values * points + terms[term];
        _mm256_storeu_pd(out + at, values);
    }
    return at;
}
#else
#define HAS_FOURS 0
#define by_fours(...) 0
#endif

/* look_up(x, out, coefficients, terms, rounder, low), on contiguous arrays. */
static PyObject *look_up(PyObject *module, PyObject *arguments) {
    Py_buffer x, out, table;
    int terms;
    double rounder, low;
    if (!PyArg_ParseTuple(arguments, "y*w*y*idd", &x, &out, &table, &terms, &rounder, &low))
        return NULL;
    Py_ssize_t count = Py_MIN(x.len, out.len) / sizeof(double);
    uint64_t cells = table.len / sizeof(double) / terms;
    Py_BEGIN_ALLOW_THREADS
    Py_ssize_t done = 0;
    if (terms == 4 && HAS_FOURS)
        done = by_fours(x.buf, out.buf, count, table.buf, cells, rounder, low);
    double *points = (double *)x.buf + done, *values = (double *)out.buf + done;
    if (terms == 4) evaluate(points, values, count - done, table.buf, 4, cells, rounder, low);
    else evaluate(points, values, count, table.buf, terms, cells, rounder, low);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&x);
    PyBuffer_Release(&out);
    PyBuffer_Release(&table);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"look_up", look_up, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_horner", NULL, -1, methods};

PyMODINIT_FUNC PyInit__horner(void) { return PyModule_Create(&definition); }
