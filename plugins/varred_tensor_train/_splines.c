/* `_by_horner` with no temporaries, and the same rounding. */

#include <Python.h>

#define TERMS 8 /* of a piece; a constant, so that the inner loop is unrolled */

/* evaluate(out, m, pieces, piece, past), on contiguous arrays: `out` is (m, n) and `pieces` is
   (TERMS, m, pieces); each of n scores has the number of its piece, and its way past that. */
static PyObject *evaluate(PyObject *module, PyObject *arguments) {
    Py_buffer out, pieces, piece, past;
    Py_ssize_t functions;
    if (!PyArg_ParseTuple(arguments, "w*ny*y*y*", &out, &functions, &pieces, &piece, &past))
        return NULL;
    Py_ssize_t count = past.len / sizeof(double), stride = pieces.len / sizeof(double) / TERMS;
    const Py_ssize_t *numbers = piece.buf;
    const double *ways = past.buf;
    for (Py_ssize_t function = 0; function < functions; function++) {
        const double *table = (double *)pieces.buf + function * (stride / functions);
        double *values = (double *)out.buf + function * count;
        for (Py_ssize_t at = 0; at < count; at++) {
            const double *coefficients = table + numbers[at];
            double value = coefficients[0];
            for (int term = 1; term < TERMS; term++)
                value = value * ways[at] + coefficients[term * stride];
            values[at] = value;
        }
    }
    PyBuffer_Release(&out);
    PyBuffer_Release(&pieces);
    PyBuffer_Release(&piece);
    PyBuffer_Release(&past);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"evaluate", evaluate, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_splines", NULL, -1, methods};

PyMODINIT_FUNC PyInit__splines(void) { return PyModule_Create(&definition); }
