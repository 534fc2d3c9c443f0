/* The loops behind `small_systems.py`, as built-in functions of Python. A call through ctypes would take longer than
 * most of them do. That module makes the arrays that describe a matrix, and so only vectors are checked here. */
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#define DATA(type, object) ((type *)PyArray_DATA((PyArrayObject *)(object)))
#define LENGTH(object, axis) PyArray_DIM((PyArrayObject *)(object), axis)
/* As in PETSc's own factorization. The matrix has a diagonal of size one. */
#define ZERO_PIVOT 2.2e-14

int MatSeqAIJGetCSRAndMemType(void *, const Index **, const Index **, double **, int *);

/* Contiguous vectors of that length, and a new array for as many results. Gives their count, or -1 with an error. */
static long take_vectors(PyObject *given, long length, long result_length, PyObject **vectors, PyObject **results)
{
    PyArrayObject *array = (PyArrayObject *)given;
    if (PyArray_CheckExact(given) && PyArray_TYPE(array) == NPY_DOUBLE && PyArray_ISCARRAY_RO(array)) Py_INCREF(given);
    else if (!(array = (PyArrayObject *)PyArray_FROM_OTF(given, NPY_DOUBLE, NPY_ARRAY_IN_ARRAY))) return -1;
    *vectors = (PyObject *)array;
    *results = NULL;
    const int axes = PyArray_NDIM(array);
    if (axes < 1 || axes > 2 || LENGTH(array, axes - 1) != length)
        PyErr_Format(PyExc_ValueError, "The matrix takes one vector of %ld values, or several as rows.", length);
    else
        *results = PyArray_SimpleNew(axes, ((npy_intp[]){axes == 2 ? LENGTH(array, 0) : result_length, result_length}), NPY_DOUBLE);
    if (*results) return axes == 2 ? LENGTH(array, 0) : 1;
    Py_DECREF(array);
    return -1;
}

/* (rows, columns, entries, shape, vectors): the products with a matrix whose entries are listed with their places. */
static PyObject *multiply(PyObject *self, PyObject *const *arguments, Py_ssize_t given)
{
    const long *rows = DATA(long, arguments[0]), *columns = DATA(long, arguments[1]), size = LENGTH(arguments[0], 0);
    const double *entries = DATA(double, arguments[2]);
    const long height = DATA(long, arguments[3])[0], width = DATA(long, arguments[3])[1];
    PyObject *vectors, *products;
    const long count = take_vectors(arguments[4], width, height, &vectors, &products);
    if (count < 0) return NULL;
    memset(DATA(double, products), 0, count * height * sizeof(double));
    for (long item = 0; item < count; item++) {
        const double *restrict vector = DATA(double, vectors) + item * width;
        double *restrict product = DATA(double, products) + item * height;
        for (long place = 0; place < size; place++) product[rows[place]] += entries[place] * vector[columns[place]];
    }
    Py_DECREF(vectors);
    return products;
}

/* Each row has room for `width` entries before its diagonal, and twice as many after it, as pivoting moves rows up. */
typedef struct {
    long size, width;
    const long *places;
    long *pivots;
    double *entries;
} Band;

static Band band_of(PyObject *const *arguments)
{
    return (Band){LENGTH(arguments[2], 0), LENGTH(arguments[2], 1) / 3, DATA(long, arguments[0]),
                  DATA(long, arguments[1]), DATA(double, arguments[2])};
}

/* Where that row's entry of column zero would lie. */
static inline double *row_of(Band band, long row) { return band.entries + 3 * band.width * row + band.width; }

static inline long least(long first, long second) { return first < second ? first : second; }

static inline void swap(double *first, double *second)
{
    const double kept = *first;
    *first = *second;
    *second = kept;
}

/* (places, pivots, entries, a PETSc matrix's handle): LU with partial pivoting, which leaves the inverse of each pivot
 * on the diagonal. Says whether the matrix is regular. */
static PyObject *factorize(PyObject *self, PyObject *const *arguments, Py_ssize_t given)
{
    const Band band = band_of(arguments);
    const Index *starts, *columns;
    double *values;
    if (MatSeqAIJGetCSRAndMemType(PyLong_AsVoidPtr(arguments[3]), &starts, &columns, &values, 0))
        return PyErr_Format(PyExc_ValueError, "The matrix is not one of AIJ on one rank.");
    memset(band.entries, 0, band.size * (3 * band.width + 1) * sizeof(double));
    for (long row = 0; row < band.size; row++)
        for (long place = starts[row]; place < starts[row + 1]; place++) {
            const long column = band.places[columns[place]];
            if (labs(column - band.places[row]) > band.width)
                return PyErr_Format(PyExc_ValueError, "The matrix has gained an entry outside its band.");
            row_of(band, band.places[row])[column] = values[place];
        }
    for (long step = 0; step < band.size; step++) {
        const long last_row = least(step + band.width, band.size - 1);
        const long last_column = least(step + 2 * band.width, band.size - 1);
        long best = step;
        for (long row = step + 1; row <= last_row; row++)
            if (fabs(row_of(band, row)[step]) > fabs(row_of(band, best)[step])) best = row;
        band.pivots[step] = best;
        double *top = row_of(band, step);
        for (long column = step; best != step && column <= last_column; column++)
            swap(top + column, row_of(band, best) + column);
        if (!(fabs(top[step]) > ZERO_PIVOT)) Py_RETURN_FALSE;
        top[step] = 1 / top[step];
        for (long row = step + 1; row <= last_row; row++) {
            double *below = row_of(band, row);
            below[step] *= top[step];
            for (long column = step + 1; column <= last_column; column++) below[column] -= below[step] * top[column];
        }
    }
    Py_RETURN_TRUE;
}

/* Vectors go through the factors in pairs. Each row waits for the one before, so the second costs next to nothing. */
typedef double Pair __attribute__((vector_size(16), aligned(8)));

static inline void swap_pairs(Pair *values, long first, long second)
{
    if (first == second) return;
    const Pair kept = values[first];
    values[first] = values[second];
    values[second] = kept;
}

static void substitute(Band band, Pair *restrict values)
{
    for (long step = 0; step < band.size; step++) {
        swap_pairs(values, step, band.pivots[step]);
        const Pair known = values[step];
        for (long row = step + 1; row <= least(step + band.width, band.size - 1); row++)
            values[row] -= row_of(band, row)[step] * known;
    }
    for (long row = band.size - 1; row >= 0; row--) {
        Pair sum = values[row];
        for (long column = least(row + 2 * band.width, band.size - 1); column > row; column--)
            sum -= row_of(band, row)[column] * values[column];
        values[row] = sum * row_of(band, row)[row];
    }
}

static void substitute_transposed(Band band, Pair *restrict values)
{
    for (long row = 0; row < band.size; row++) {
        const Pair known = values[row] *= row_of(band, row)[row];
        for (long column = row + 1; column <= least(row + 2 * band.width, band.size - 1); column++)
            values[column] -= row_of(band, row)[column] * known;
    }
    for (long step = band.size - 1; step >= 0; step--) {
        Pair sum = values[step];
        for (long row = least(step + band.width, band.size - 1); row > step; row--)
            sum -= row_of(band, row)[step] * values[row];
        values[step] = sum;
        swap_pairs(values, step, band.pivots[step]);
    }
}

/* (places, pivots, entries, work, right-hand sides, whether transposed): the solutions. */
static PyObject *solve(PyObject *self, PyObject *const *arguments, Py_ssize_t given)
{
    const Band band = band_of(arguments);
    Pair *work = DATA(Pair, arguments[3]);
    PyObject *rights, *solutions;
    const long count = take_vectors(arguments[4], band.size, band.size, &rights, &solutions);
    if (count < 0) return NULL;
    for (long item = 0; item < count; item += 2) {
        const double *right = DATA(double, rights) + item * band.size;
        double *solution = DATA(double, solutions) + item * band.size;
        const long next = item + 1 < count ? band.size : 0;
        for (long row = 0; row < band.size; row++) work[band.places[row]] = (Pair){right[row], right[next + row]};
        (PyObject_IsTrue(arguments[5]) ? substitute_transposed : substitute)(band, work);
        for (long row = 0; row < band.size; row++) {
            solution[next + row] = work[band.places[row]][1];
            solution[row] = work[band.places[row]][0];
        }
    }
    Py_DECREF(rights);
    return solutions;
}

#define FUNCTION(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL}
static PyMethodDef functions[] = {FUNCTION(multiply), FUNCTION(factorize), FUNCTION(solve), {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "small_systems", 0, -1, functions};

PyObject *new_module(void)
{
    import_array();
    return PyModule_Create(&definition);
}
