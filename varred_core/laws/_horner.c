/* `Table._look_up` in one pass over the values, with the same rounding. */

#include <Python.h>
#include <stdint.h>
#include <string.h>

static inline uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Inlined for a constant number of terms, so that the inner loop is unrolled. */
static inline Py_ssize_t evaluate(const double *x, double *out, int64_t *missed, Py_ssize_t count,
                                  const double *table, int terms, uint64_t cells, double rounder,
                                  double low) {
    uint64_t first = bits_of(rounder + low);
    Py_ssize_t misses = 0;
    for (Py_ssize_t at = 0; at < count; at++) {
        double point = x[at];
        uint64_t cell = bits_of(point + rounder) - first;
        const double *coefficients = table + (cell < cells ? cell : 0) * terms; /* 0 holds NaN */
        double value = coefficients[0];
        for (int term = 1; term < terms; term++) value = value * point + coefficients[term];
        out[at] = value;
        if (value != value) missed[misses++] = at;
    }
    return misses;
}

/* look_up(x, out, missed, coefficients, terms, rounder, low), on contiguous arrays.
   It puts the places that gave NaN in `missed`, and returns their number. */
static PyObject *look_up(PyObject *module, PyObject *arguments) {
    Py_buffer x, out, missed, table;
    int terms;
    double rounder, low;
    if (!PyArg_ParseTuple(arguments, "y*w*w*y*idd", &x, &out, &missed, &table, &terms, &rounder,
                          &low))
        return NULL;
    Py_ssize_t count = Py_MIN(x.len, Py_MIN(out.len, missed.len)) / sizeof(double), misses;
    uint64_t cells = table.len / sizeof(double) / terms;
    Py_BEGIN_ALLOW_THREADS
    if (terms == 4)
        misses = evaluate(x.buf, out.buf, missed.buf, count, table.buf, 4, cells, rounder, low);
    else
        misses = evaluate(x.buf, out.buf, missed.buf, count, table.buf, terms, cells, rounder, low);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&x);
    PyBuffer_Release(&out);
    PyBuffer_Release(&missed);
    PyBuffer_Release(&table);
    return PyLong_FromSsize_t(misses);
}

static PyMethodDef methods[] = {{"look_up", look_up, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_horner", NULL, -1, methods};

PyMODINIT_FUNC PyInit__horner(void) { return PyModule_Create(&definition); }
