/* The commonest scalar draws, made without entering a Python function.
 *
 * A Shortcut stands in for a method. It serves a call only if the arguments are plain numbers, the
 * route of the call is known, and a value is waiting there. It hands every other call to the
 * method, which therefore defines what a draw means. shortcuts.py says how one is made.
 */

#include <Python.h>
#include <math.h>
#include <stddef.h>
#include <structmember.h>

/* In the order of `Formula`. x is the standard draw, and a and b are the parameters. */
enum formula {
    ITS_FEED, FORWARDED, ONE, STANDARD, SCALED, AT_RATE, LOCATED, LOG_LOCATED, BETWEEN, GAMMA,
    SHAPED, UP_TO, BELOW, ITEM, POISSON, BINOMIAL
};

#define MOST_ARGUMENTS 5
#define LARGEST_COUNT 0x1p31 /* as in shaped.py */
#define EXACT_WHOLE 1e15     /* below it, whole numbers and their differences are exact doubles */
#define FARTHEST_NORMAL 40   /* no uniform inverts to more */
#define LARGEST_EXPONENT 700 /* that exp takes */
#define LONGEST_WALK 200     /* the mean count up to which summing its masses beats Python */
#define WALKED_TAIL 1e-10    /* farther out, rounding would add up */

typedef struct {
    PyObject_HEAD
    vectorcallfunc vectorcall;
    PyObject *dict;
    PyObject *method;
    int formula;
    PyObject *kind, *law;
    PyObject *names, *defaults; /* of the parameters that it knows; the last ones have defaults */
    PyObject *here, *base;      /* for a proxy or a generator of `random`, and otherwise None */
    PyObject *zero;             /* of the type that whole numbers are to have */
} Shortcut;

/* An attribute's name, and where the class that was last asked for it keeps it, if in a slot. */
typedef struct {
    const char *text;
    PyObject *name, *owner;
    Py_ssize_t offset;
} Attribute;

enum attribute {
    BOUND, FEED, GENERATOR, GENERATORS, INVERTER, LATEST, LOG,
    LAWS, LAYOUT, ORIGINAL, REPLICATION, ROUTES, SERVED, STACKS, STEERED, TABLED, TAPE, UNIFORMS
};

static Attribute attributes[] = {
    {"_bound"}, {"_feed"}, {"generator"}, {"generators"}, {"inverter"}, {"latest"}, {"log"},
    {"log_laws"}, {"layout"}, {"_original"}, {"replication"}, {"routes"}, {"served"}, {"stacks"},
    {"steered"}, {"tabled"}, {"tape"}, {"uniforms"},
};

static PyObject *anywhere, *inverse;

static void locate(Attribute *attribute, PyObject *owner) {
    PyObject *slot = PyObject_GetAttr(owner, attribute->name);
    int is_slot = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
    attribute->offset = is_slot ? ((PyMemberDescrObject *)slot)->d_member->offset : 0;
    Py_XSETREF(attribute->owner, Py_NewRef(owner));
    Py_XDECREF(slot);
    PyErr_Clear();
}

/* An attribute that its holder keeps alive. NULL if there is none, or if that is None. */
static inline PyObject *borrowed(PyObject *holder, enum attribute which) {
    Attribute *attribute = &attributes[which];
    PyObject *value;
    if (!holder) return NULL;
    if ((PyObject *)Py_TYPE(holder) != attribute->owner)
        locate(attribute, (PyObject *)Py_TYPE(holder));
    if (attribute->offset) value = *(PyObject **)((char *)holder + attribute->offset);
    else if ((value = PyObject_GetAttr(holder, attribute->name))) Py_DECREF(value);
    else PyErr_Clear();
    return value == Py_None ? NULL : value;
}

/* The value for a key that is a new reference, which this gives up. NULL if there is none. */
static PyObject *looked_up(PyObject *table, PyObject *new_key) {
    PyObject *value = table && new_key ? PyDict_GetItemWithError(table, new_key) : NULL;
    if (!value) PyErr_Clear();
    Py_XDECREF(new_key);
    return value;
}

/* Follow the callers, from the one so many frames up, until the routes end. As `Feed.one` does. */
static PyObject *end_of_route(PyObject *node, long frames_up) {
    PyObject *sole = PyDict_GetItemWithError(node, anywhere);
    if (sole) return sole;
    PyFrameObject *frame = (PyFrameObject *)Py_XNewRef(PyEval_GetFrame());
    while (frame) {
        if (frames_up-- <= 0) {
            PyCodeObject *code = PyFrame_GetCode(frame);
            node = looked_up(node, PyLong_FromSize_t((size_t)code + PyFrame_GetLasti(frame)));
            Py_DECREF(code);
            if (!node || !PyDict_CheckExact(node)) break;
        }
        Py_SETREF(frame, PyFrame_GetBack(frame));
    }
    if (!frame) return NULL;
    Py_DECREF(frame);
    return node;
}

/* The next standard draw, as a new reference; or NULL, with nothing changed. */
static PyObject *next_draw(PyObject *feed, PyObject *routes, long frames_up, PyObject *law,
                           PyObject *const *parameters, Py_ssize_t count) {
    PyObject *log = NULL;
    if (borrowed(feed, SERVED) && !(log = borrowed(feed, LOG))) return NULL;
    PyObject *stack = routes && PyDict_CheckExact(routes) ? end_of_route(routes, frames_up) : NULL;
    if (stack && !PyList_CheckExact(stack)) {
        PyObject *parameter = count == 2 ? PyTuple_Pack(2, parameters[0], parameters[1])
                                         : Py_NewRef(count ? parameters[0] : Py_None);
        stack = looked_up(borrowed(stack, STACKS), parameter);
    }
    if (!stack || !PyList_GET_SIZE(stack)) return NULL;
    Py_ssize_t last = PyList_GET_SIZE(stack) - 1;
    PyObject *value = PyList_GET_ITEM(stack, last);
    if (log && (PyList_Append(borrowed(feed, LAWS), law) || PyList_Append(log, value)))
        return NULL;
    Py_SET_SIZE(stack, last); /* the list's reference passes to the caller */
    return value;
}

/* Fill `bound` as Python would. False if the call has arguments that the shortcut does not know. */
static int bind(Shortcut *self, PyObject *const *given, Py_ssize_t count, PyObject *keywords,
                PyObject **bound) {
    Py_ssize_t known = PyTuple_GET_SIZE(self->names), named = 0;
    Py_ssize_t required = known - PyTuple_GET_SIZE(self->defaults);
    Py_ssize_t all_named = keywords ? PyTuple_GET_SIZE(keywords) : 0;
    for (Py_ssize_t at = 0; at < known; at++) {
        bound[at] = at < count ? given[at] : NULL;
        for (Py_ssize_t k = 0; k < all_named && !bound[at]; k++)
            if (PyTuple_GET_ITEM(keywords, k) == PyTuple_GET_ITEM(self->names, at)) {
                bound[at] = given[count + k];
                named++;
            }
        if (!bound[at] && at < required) return 0;
        if (!bound[at]) bound[at] = PyTuple_GET_ITEM(self->defaults, at - required);
    }
    return count <= known && named == all_named;
}

/* NaN unless it is a plain number. `random` would hand on the type of NumPy's floats. */
static double number(Shortcut *self, PyObject *given) {
    if (PyFloat_CheckExact(given) || (self->here == Py_None && PyFloat_Check(given)))
        return PyFloat_AS_DOUBLE(given);
    int overflow = 1;
    double whole = PyLong_CheckExact(given) ? PyLong_AsLongLongAndOverflow(given, &overflow) : 0;
    return !overflow && fabs(whole) < EXACT_WHOLE ? whole : NAN;
}

static int is_valid(int formula, double a, double b) {
    switch (formula) {
    case SCALED: return !signbit(a);
    case LOCATED: return !signbit(b);
    case LOG_LOCATED: return !signbit(b) && a + FARTHEST_NORMAL * b < LARGEST_EXPONENT;
    case BETWEEN: return a < b && isfinite(b - a);
    default: return a > 0 && b > 0;
    }
}

static double value_of(int formula, double x, double a, double b) {
    switch (formula) {
    case SCALED: return a * x;
    case AT_RATE: return x / a;
    case LOCATED: return a + b * x;
    case LOG_LOCATED: return exp(a + b * x);
    case BETWEEN: return a + (b - a) * x;
    default: return b * x;
    }
}

/* `here.replication`, by way of the dict of the thread that asked last: `here` is slow to read. */
static PyObject *replication_in(PyObject *here) {
    static uint64_t thread;
    static PyObject *variables;
    uint64_t asking = PyThreadState_GetID(PyThreadState_Get());
    if (asking != thread || !variables) {
        PyObject *own = PyObject_GetAttrString(here, "__dict__"), *former = variables;
        thread = asking, variables = own;
        Py_XDECREF(former);
        return NULL; /* another thread may have asked meanwhile */
    }
    PyObject *replication = PyDict_GetItemWithError(variables, attributes[REPLICATION].name);
    return replication == Py_None ? NULL : replication;
}

static PyObject *feed_of(Shortcut *self, PyObject *generator) {
    if (self->here == Py_None) return borrowed(generator, FEED);
    if ((PyObject *)Py_TYPE(generator) != self->base) return NULL;
    PyObject *backing = borrowed(replication_in(self->here), LATEST);
    return borrowed(backing, GENERATOR) == generator ? borrowed(backing, INVERTER) : NULL;
}

static PyObject *by_formula(Shortcut *self, PyObject *generator, PyObject **bound) {
    Py_ssize_t count = PyTuple_GET_SIZE(self->names);
    double a = count > 0 ? number(self, bound[0]) : 1, b = count > 1 ? number(self, bound[1]) : 1;
    if (!isfinite(a) || !isfinite(b) || !is_valid(self->formula, a, b)) return NULL;
    PyObject *feed = feed_of(self, generator);
    if (!feed) return NULL;
    int shapes = self->formula == GAMMA || self->formula == SHAPED; /* which belong to the kind */
    PyObject *kind = shapes ? Py_BuildValue("O(O)", self->kind, bound[0]) : Py_NewRef(self->kind);
    PyObject *routes = looked_up(borrowed(feed, ROUTES), Py_XNewRef(kind));
    PyObject *law = self->law == Py_None ? kind : self->law;
    PyObject *draw = next_draw(feed, routes, 0, law, bound + shapes, count - shapes);
    Py_XDECREF(kind);
    if (draw && self->formula != STANDARD && self->formula != SHAPED)
        Py_SETREF(draw, PyFloat_FromDouble(value_of(self->formula, PyFloat_AsDouble(draw), a, b)));
    return draw;
}

/* The quantile of a count, by summing its masses from zero; or -1 if that would not do. */
static long walked(int formula, double a, double chance, double u) {
    int is_poisson = formula == POISSON;
    if (chance > 0.5) {
        long misses = walked(formula, a, 1 - chance, 1 - u);
        return misses < 0 ? -1 : (long)a - misses;
    }
    if ((is_poisson ? a : a * chance) > LONGEST_WALK || u > 1 - WALKED_TAIL) return -1;
    double mass = exp(is_poisson ? -a : a * log1p(-chance)), odds = chance / (1 - chance);
    long count = 0;
    for (; u > mass && (is_poisson || count < a); count++) {
        u -= mass;
        mass *= (is_poisson ? a : odds * (a - count)) / (count + 1);
    }
    return count;
}

/* A uniform of the feed, inverted. `kind` is (family, shapes), and `law` the quantile function. */
static PyObject *inverted(Shortcut *self, PyObject *feed, PyObject *kind, double a, double chance) {
    PyObject *shapes = PyTuple_GET_ITEM(kind, 1);
    int is_logged = borrowed(feed, SERVED) != NULL;
    PyObject *law = is_logged ? PyTuple_Pack(3, inverse, self->kind, shapes) : Py_NewRef(Py_None);
    PyObject *u = law ? next_draw(feed, borrowed(feed, UNIFORMS), 0, law, &kind, 1) : NULL;
    Py_XDECREF(law);
    if (!u) return NULL;
    long count = walked(self->formula, a, chance, PyFloat_AsDouble(u));
    Py_ssize_t last = PyTuple_GET_SIZE(shapes) - 1;
    PyObject *given[] = {PyTuple_GET_ITEM(shapes, 0), PyTuple_GET_ITEM(shapes, last), u};
    if (count >= 0) Py_SETREF(u, PyLong_FromLong(count));
    else Py_SETREF(u, PyObject_Vectorcall(self->law, given + 1 - last, last + 2, NULL));
    return u;
}

/* As `Feed.shaped`, once the sources are known. */
static PyObject *counted(Shortcut *self, PyObject *generator, PyObject **bound) {
    int is_poisson = self->formula == POISSON;
    double a = number(self, bound[0]), chance = is_poisson ? 0 : number(self, bound[1]);
    if (!(a >= 0 && a < LARGEST_COUNT && chance >= 0 && chance <= 1)) return NULL;
    PyObject *feed = feed_of(self, generator), *tape = borrowed(feed, TAPE);
    if (!borrowed(tape, LAYOUT)) return NULL;
    PyObject *shapes = is_poisson ? PyTuple_Pack(1, bound[0]) : PyTuple_Pack(2, bound[0], bound[1]);
    PyObject *kind = shapes ? PyTuple_Pack(2, self->kind, shapes) : NULL;
    Py_XDECREF(shapes);
    if (!kind) return NULL;
    PyObject *tabled = looked_up(borrowed(tape, TABLED), Py_NewRef(kind));
    PyObject *routes = looked_up(borrowed(feed, ROUTES), Py_XNewRef(tabled));
    PyObject *draw = tabled ? next_draw(feed, routes, 0, tabled, NULL, 0)
                            : inverted(self, feed, kind, a, chance);
    Py_DECREF(kind);
    return draw;
}

/* The trials are a Python integer, or one of the type of `zero`, which is made one. */
static PyObject *of_trials(Shortcut *self, PyObject *generator, PyObject **bound) {
    if (!PyLong_CheckExact(bound[0]) && !Py_IS_TYPE(bound[0], Py_TYPE(self->zero))) return NULL;
    PyObject *parameters[] = {PyNumber_Index(bound[0]), bound[1]};
    PyObject *draw = parameters[0] ? counted(self, generator, parameters) : NULL;
    Py_XDECREF(parameters[0]);
    return draw;
}

/* One of so many places, evenly; or -1, with nothing changed. */
static long long place_among(Shortcut *self, PyObject *generator, double count) {
    PyObject *feed = count >= 1 && count <= LARGEST_COUNT ? feed_of(self, generator) : NULL;
    PyObject *law = feed ? PyLong_FromDouble(count) : NULL;
    if (!law) return -1;
    PyObject *routes = looked_up(borrowed(feed, ROUTES), Py_NewRef(self->kind));
    PyObject *draw = next_draw(feed, routes, 0, law, &law, 1);
    long long place = draw ? (long long)(count * PyFloat_AsDouble(draw)) : -1;
    Py_XDECREF(draw);
    Py_DECREF(law);
    return place;
}

static PyObject *whole(Shortcut *self, PyObject *generator, PyObject **bound) {
    int has_both_ends = bound[1] != Py_None;
    if (!PyLong_CheckExact(bound[0]) || !PyLong_CheckExact(bound[has_both_ends])) return NULL;
    double first = has_both_ends ? number(self, bound[0]) : 0;
    double end = number(self, bound[has_both_ends]) + (self->formula == UP_TO);
    long long place = place_among(self, generator, end - first);
    PyObject *drawn = place < 0 ? NULL : PyLong_FromLongLong((long long)first + place);
    if (drawn) Py_SETREF(drawn, PyNumber_Add(self->zero, drawn)); /* quicker than a cast */
    return drawn;
}

static PyObject *item(Shortcut *self, PyObject *generator, PyObject *items) {
    if (!PyList_CheckExact(items) && !PyTuple_CheckExact(items)) return NULL;
    long long place = place_among(self, generator, Py_SIZE(items));
    return place < 0 ? NULL : PySequence_GetItem(items, place);
}

/* `Feed.one(routes, kind, parameter, law, depth)`. A depth of 1 is its caller. */
static PyObject *from_routes(PyObject *feed, PyObject **bound) {
    PyObject *law = bound[3] == Py_None ? bound[1] : bound[3];
    return next_draw(feed, bound[0], PyLong_AsLong(bound[4]) - 1, law, &bound[2], 1);
}

/* The same call, of the steered generator that stands behind a proxy. As `_target` finds it. */
static PyObject *forwarded(Shortcut *self, PyObject *const *given, Py_ssize_t count,
                           PyObject *keywords) {
    PyObject *proxy = given[0], *arguments[1 + MOST_ARGUMENTS];
    Py_ssize_t all = count + (keywords ? PyTuple_GET_SIZE(keywords) : 0);
    if (all > 1 + MOST_ARGUMENTS) return NULL;
    if ((PyObject *)Py_TYPE(proxy) != self->base || borrowed(proxy, BOUND)) return NULL;
    PyObject *key = PyLong_FromVoidPtr(borrowed(proxy, ORIGINAL));
    PyObject *backing = looked_up(borrowed(replication_in(self->here), GENERATORS), key);
    if (!(arguments[0] = Py_XNewRef(borrowed(backing, STEERED)))) return NULL;
    for (Py_ssize_t at = 1; at < all; at++) arguments[at] = given[at];
    PyObject *result = PyObject_VectorcallMethod(self->kind, arguments, count, keywords);
    Py_DECREF(arguments[0]);
    return result;
}

static PyObject *call(PyObject *object, PyObject *const *given, size_t flags, PyObject *keywords) {
    Shortcut *self = (Shortcut *)object;
    PyObject *bound[MOST_ARGUMENTS], *result = NULL;
    Py_ssize_t count = PyVectorcall_NARGS(flags);
    if (self->formula == FORWARDED) result = count ? forwarded(self, given, count, keywords) : NULL;
    else if (count && bind(self, given + 1, count - 1, keywords, bound)) switch (self->formula) {
        case ITS_FEED: result = Py_XNewRef(feed_of(self, given[0])); break;
        case ONE: result = from_routes(given[0], bound); break;
        case UP_TO: case BELOW: result = whole(self, given[0], bound); break;
        case ITEM: result = item(self, given[0], bound[0]); break;
        case POISSON: result = counted(self, given[0], bound); break;
        case BINOMIAL: result = of_trials(self, given[0], bound); break;
        default: result = by_formula(self, given[0], bound);
    }
    if (result || PyErr_Occurred()) return result;
    return PyObject_Vectorcall(self->method, given, flags, keywords);
}

static PyObject *as_method(PyObject *self, PyObject *instance, PyObject *owner) {
    return instance && instance != Py_None ? PyMethod_New(self, instance) : Py_NewRef(self);
}

/* By name, as a function is pickled. */
static PyObject *reduced(PyObject *self, PyObject *unused) {
    return PyObject_GetAttrString(self, "__qualname__");
}

/* Shortcuts are made on import and last as long as the process, so none is ever freed. */
static PyObject *new_shortcut(PyTypeObject *type, PyObject *arguments, PyObject *keywords) {
    Shortcut *self = (Shortcut *)type->tp_alloc(type, 0);
    if (!self || !PyArg_ParseTuple(arguments, "OiOOO!O!OOO", &self->method, &self->formula,
                                   &self->kind, &self->law, &PyTuple_Type, &self->names,
                                   &PyTuple_Type, &self->defaults, &self->here, &self->base,
                                   &self->zero))
        return NULL;
    if (PyTuple_GET_SIZE(self->names) > MOST_ARGUMENTS)
        return PyErr_Format(PyExc_ValueError, "at most %d parameters", MOST_ARGUMENTS);
    Py_INCREF(arguments);
    self->vectorcall = call;
    return (PyObject *)self;
}

static PyTypeObject ShortcutType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "varred_core.draws._shortcuts.Shortcut",
    .tp_basicsize = sizeof(Shortcut),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_METHOD_DESCRIPTOR,
    .tp_new = new_shortcut,
    .tp_call = PyVectorcall_Call,
    .tp_vectorcall_offset = offsetof(Shortcut, vectorcall),
    .tp_dictoffset = offsetof(Shortcut, dict),
    .tp_descr_get = as_method,
    .tp_methods = (PyMethodDef[]){{"__reduce__", reduced, METH_NOARGS, NULL}, {NULL}},
    .tp_getset = (PyGetSetDef[]){{"__dict__", PyObject_GenericGetDict, NULL, NULL, NULL}, {NULL}},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_shortcuts", NULL, -1};

PyMODINIT_FUNC PyInit__shortcuts(void) {
    anywhere = PyLong_FromLong(0), inverse = PyUnicode_InternFromString("inverse");
    for (size_t at = 0; at < sizeof attributes / sizeof *attributes; at++)
        attributes[at].name = PyUnicode_InternFromString(attributes[at].text);
    PyObject *module = PyErr_Occurred() ? NULL : PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &ShortcutType)) Py_CLEAR(module);
    return module;
}
