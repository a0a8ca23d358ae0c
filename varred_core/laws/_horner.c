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
static inline void evaluate(const double *x, double *out, Py_ssize_t count, const double *table,
                            int terms, uint64_t cells, double rounder, double low) {
    uint64_t first = bits_of(rounder + low);
    for (Py_ssize_t at = 0; at < count; at++) {
        double point = x[at];
        uint64_t cell = bits_of(point + rounder) - first;
        const double *coefficients = table + (cell < cells ? cell : 0) * terms; /* 0 holds NaN */
        double value = coefficients[0];
        for (int term = 1; term < terms; term++) value = value * point + coefficients[term];
        out[at] = value;
    }
}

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
    if (terms == 4) evaluate(x.buf, out.buf, count, table.buf, 4, cells, rounder, low);
    else evaluate(x.buf, out.buf, count, table.buf, terms, cells, rounder, low);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&x);
    PyBuffer_Release(&out);
    PyBuffer_Release(&table);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"look_up", look_up, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_horner", NULL, -1, methods};

PyMODINIT_FUNC PyInit__horner(void) { return PyModule_Create(&definition); }
