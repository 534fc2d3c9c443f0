/* The loops behind PointMatrices. FIRST and SECOND are defined when this is compiled, so they unroll. */
#include <Python.h>

#define SIZE (FIRST + SECOND)

/* Left to itself the compiler vectorizes across points, which needs slow gathers. */
#define LANES (SIZE % 4 == 0 ? 4 : SIZE % 2 == 0 ? 2 : 1)
typedef double chunk __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
/* A double as an integer, which the compiler compares with zero without losing a NaN. */
typedef uint64_t bits __attribute__((may_alias));
#define CHUNKS (SIZE / LANES)

/* Which matrix each point takes, the matrices, and the two parts of a left vector and of `count` right ones. */
typedef struct {
    long points, count;
    const int *rows;
    double *table, *left[2], *right[2];
} Operands;

/* In Python, finding the addresses would be a large share of a small model's step. */
static int unpack(PyObject *arrays, Operands *found)
{
    void *addresses[6] = {0};
    long sizes[6] = {0};
    for (int i = 0; i < 6; i++) {
        Py_buffer view;
        if (PyTuple_GET_ITEM(arrays, i) == Py_None) continue;
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(arrays, i), &view, PyBUF_C_CONTIGUOUS)) return 0;
        addresses[i] = view.buf, sizes[i] = view.len / view.itemsize;
        PyBuffer_Release(&view);
    }
    long each = sizes[0] * ((sizes[4] ? FIRST : 0) + (sizes[5] ? SECOND : 0));
    *found = (Operands){sizes[0], each ? (sizes[4] + sizes[5]) / each : 0, addresses[0], addresses[1],
                        {addresses[2], addresses[3]}, {addresses[4], addresses[5]}};
    return 1;
}

/* Of a column's six components, most are zero at every point. With fewer, the test costs more than it saves. */
static inline void add_rows(chunk *restrict sum, const chunk *restrict rows, const double *weights, int count)
{
    for (int i = 0; i < count; i++)
        if (FIRST < 6 || ((const bits *)weights)[i] << 1)
            for (int j = 0; j < CHUNKS; j++) sum[j] += weights[i] * rows[i * CHUNKS + j];
}

static inline void store(double *restrict target, const chunk *values, int first, int size, long add)
{
#pragma GCC unroll 16
    for (int j = first; j < first + size; j++)
        target[j - first] = values[j / LANES][j % LANES] + (add ? target[j - first] : 0);
}

/* Either several vectors meet one table, or, with a `table_size`, one meets several and adds to the results. */
void multiply(PyObject *arrays, long table_size)
{
    Operands at;
    if (!unpack(arrays, &at)) return;
    for (long item = 0; item < at.count; item++, at.table += table_size)
        for (long point = 0; point < at.points; point++) {
            const chunk *matrix = (const chunk *)(at.table + (long)at.rows[point] * SIZE * SIZE);
            long out = item * at.points + point, in = table_size ? point : out;
            chunk sum[CHUNKS] = {0};
            if (at.left[0]) add_rows(sum, matrix, at.left[0] + in * FIRST, FIRST);
            if (at.left[1]) add_rows(sum, matrix + FIRST * CHUNKS, at.left[1] + in * SECOND, SECOND);
            if (at.right[0]) store(at.right[0] + out * FIRST, sum, 0, FIRST, table_size);
            if (at.right[1]) store(at.right[1] + out * SECOND, sum, FIRST, SECOND, table_size);
        }
}

/* Neighbouring points mostly share their matrix, so their sum stays in registers until it changes. */
void add_outer(PyObject *arrays, long table_size)
{
    Operands at;
    if (!unpack(arrays, &at)) return;
    for (long item = 0; item < at.count; item++, at.table += table_size)
        for (long point = 0; point < at.points;) {
            chunk sum[SIZE * CHUNKS] = {0}, right[CHUNKS];
            long row = at.rows[point];
            for (; point < at.points && at.rows[point] == row; point++) {
                long place = item * at.points + point;
                memcpy(right, at.right[0] + place * FIRST, FIRST * sizeof(double));
                memcpy((double *)right + FIRST, at.right[1] + place * SECOND, SECOND * sizeof(double));
                for (int i = 0; i < FIRST; i++) add_rows(sum + i * CHUNKS, right, at.left[0] + point * FIRST + i, 1);
                for (int i = 0; i < SECOND; i++)
                    add_rows(sum + (FIRST + i) * CHUNKS, right, at.left[1] + point * SECOND + i, 1);
            }
            for (int j = 0; j < SIZE * CHUNKS; j++) ((chunk *)at.table)[row * SIZE * CHUNKS + j] += sum[j];
        }
}
