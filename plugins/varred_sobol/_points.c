/* `_fill` in one pass over the points, with the same bits in the same order. */

#include <Python.h>
#include <stdint.h>
#include <string.h>

#define MOST_FINE_LEVELS 8

/* Of a block: each replicate has 2^levels points, in stretches of 2^low. */
typedef struct {
    int used, levels, low;
    Py_ssize_t start, covered;
} Shape;

static inline int lowest_bit(Py_ssize_t number) {
    int place = 0;
    while (!(number >> place & 1)) place++;
    return place;
}

static inline double uniform(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value - (1 - 0x1p-53);
}

/* As `_scrambled`, for one replicate. `directions` is (used, covered). */
static void scramble(const uint64_t *key, const uint64_t *digits, Shape shape,
                     uint64_t *restrict first, uint64_t *restrict directions) {
    Py_ssize_t width = shape.covered;
    memcpy(first, key, width * sizeof *key);
    memset(directions, 0, shape.used * width * sizeof *key);
    for (int level = 0; level < shape.used; level++) {
        uint64_t *direction = directions + level * width;
        for (int digit = 0; digit <= level; digit++) {
            const uint64_t *column = key + (1 + digit) * width;
            const uint64_t *is_set = digits + (digit * shape.used + level) * width;
            for (Py_ssize_t j = 0; j < width; j++) direction[j] ^= column[j] & is_set[j];
        }
        if (shape.start >> level & 1)
            for (Py_ssize_t j = 0; j < width; j++) first[j] ^= direction[j];
    }
}

static void fill_column(double *out, uint64_t point, const uint64_t *directions, Shape shape) {
    uint64_t fine[1 << MOST_FINE_LEVELS] = {0};
    int stretch = 1 << shape.low;
    for (int level = 0; level < shape.low; level++) /* a Gray code reflects what came before */
        for (int at = 0; at < 1 << level; at++)
            fine[(2 << level) - 1 - at] = fine[at] ^ directions[level * shape.covered];
    for (Py_ssize_t row = 0; row < (Py_ssize_t)1 << shape.levels; row += stretch) {
        if (row) point ^= directions[lowest_bit(row) * shape.covered];
        for (int at = 0; at < stretch; at++) out[row + at] = uniform(point ^ fine[at]);
    }
}

static void fill_rows(double *restrict out, Py_ssize_t stride, uint64_t *restrict point,
                      uint64_t *restrict directions, Shape shape) {
    Py_ssize_t width = shape.covered;
    for (int level = shape.low; shape.low && level < shape.levels; level++)
        for (Py_ssize_t j = 0; j < width; j++) /* so that each stretch starts its code afresh */
            directions[level * width + j] ^= directions[(shape.low - 1) * width + j];
    for (Py_ssize_t j = 0; j < width; j++) out[j] = uniform(point[j]);
    for (Py_ssize_t row = 1; row < (Py_ssize_t)1 << shape.levels; row++) {
        const uint64_t *flipped = directions + lowest_bit(row) * width;
        for (Py_ssize_t j = 0; j < width; j++)
            out[row * stride + j] = uniform(point[j] ^= flipped[j]);
    }
}

/* fill(out, by_column, keys, digits, replicates, (used, levels, low, start, covered)), on
   contiguous arrays: keys are (replicates, 1 + used, covered), and digits (used, used, covered). */
static PyObject *fill(PyObject *module, PyObject *arguments) {
    Py_buffer out, keys, digits;
    int by_column;
    Py_ssize_t replicates;
    Shape shape;
    if (!PyArg_ParseTuple(arguments, "w*py*y*n(iiinn)", &out, &by_column, &keys, &digits,
                          &replicates, &shape.used, &shape.levels, &shape.low, &shape.start,
                          &shape.covered))
        return NULL;
    Py_ssize_t count = (Py_ssize_t)1 << shape.levels, key_size = (1 + shape.used) * shape.covered;
    uint64_t *first = PyMem_Malloc(key_size * sizeof *first), *directions = first + shape.covered;
    for (Py_ssize_t replicate = 0; first && replicate < replicates; replicate++) {
        Py_ssize_t width = out.len / sizeof(double) / (replicates * count);
        double *rows = (double *)out.buf + replicate * count * (by_column ? 1 : width);
        scramble((uint64_t *)keys.buf + replicate * key_size, digits.buf, shape, first, directions);
        if (!by_column) fill_rows(rows, width, first, directions, shape);
        for (Py_ssize_t j = 0; by_column && j < shape.covered; j++)
            fill_column(rows + j * replicates * count, first[j], directions + j, shape);
    }
    PyBuffer_Release(&out);
    PyBuffer_Release(&keys);
    PyBuffer_Release(&digits);
    if (!first) return PyErr_NoMemory();
    PyMem_Free(first);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"fill", fill, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_points", NULL, -1, methods};

PyMODINIT_FUNC PyInit__points(void) { return PyModule_Create(&definition); }
