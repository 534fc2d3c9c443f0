// Adds a cell's matrix straight into a rank's own block of an AIJ matrix. PETSc would search for every entry; this
// searches once for each pair of nodes.

// The block, where the loop's two fields begin in it, and how many of their nodes the rank owns.
typedef struct { void *block; long first_row, first_column, row_nodes, column_nodes; } Target;
typedef struct { const Index *starts, *columns; double *values; } Rows;

int MatSeqAIJGetCSRAndMemType(void *, const Index **, const Index **, double **, int *);

static Rows rows_of(const Target *target)
{
    Rows rows = {0};
    if (target) MatSeqAIJGetCSRAndMemType(target->block, &rows.starts, &rows.columns, &rows.values, 0);
    return rows;
}

static inline long place_of(const Index *columns, long count, Index wanted)
{
    long place = 0;
    for (; count > 1; count -= count / 2) place += columns[place + count / 2] <= wanted ? count / 2 : 0;
    return place;
}

// Returns 0, with nothing added, if a node is another rank's. The matrix must have room for all of the cell's entries.
static inline int add(const Target *target, Rows matrix, int row_count, const Index *rows, int height,
                      int column_count, const Index *columns, int width, const double *entries)
{
    if (!target) return 0;
    for (int i = 0; i < row_count; i++) if (rows[i] >= target->row_nodes) return 0;
    for (int j = 0; j < column_count; j++) if (columns[j] >= target->column_nodes) return 0;
    for (int i = 0; i < row_count; i++) {
        const Index *starts = matrix.starts + target->first_row + (long)rows[i] * height;
        for (long place = starts[0]; place < starts[height]; place += 8) __builtin_prefetch(matrix.values + place, 1);
        // A node's rows have the same columns.
        long places[column_count];
        for (int j = 0; j < column_count; j++)
            places[j] = place_of(matrix.columns + starts[0], starts[1] - starts[0], target->first_column + columns[j] * width);
        for (int k = 0; k < height; k++)
            for (int j = 0; j < column_count; j++)
                for (int l = 0; l < width; l++)
                    matrix.values[starts[k] + places[j] + l] += entries[((i * height + k) * column_count + j) * width + l];
    }
    return 1;
}
