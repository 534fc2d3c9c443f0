// The Kalman filter of gauges end to end. A gauge's error is white noise, plus a level with a rate, plus waves that
// decay. The state is the level, the rate and those waves, and the reading is the sum of all but the rate.
//
// With `has_factor`, the last wave is not read either. It is a factor on the model's motion, and moves the level.

#include <cmath>
#include <vector>

// For each row: its innovation's variance, the filter's gains, how much each wave has decayed since the row before,
// and how far a factor of one in the row before has moved the level. The model's `motions` are steady within an interval.
//
// `intervals` has the time since the row before, or since a gauge's origin. `first_levels` has the variance of the level
// at that origin in a gauge's first row, and is negative in the others. A row with `is_missing` updates nothing.
// In one with `is_anchor`, the level that has built up since the origin is dropped.
extern "C" void gains_of(long rows, long waves, bool has_factor, const double *intervals, const double *motions,
                         const double *white, const double *first_levels, const bool *is_missing, const bool *is_anchor,
                         double walk, double drift, const double *wave_variances, const double *wave_times,
                         double *variances, double *gains, double *decays, double *shifts) {
    const long size = waves + 2, read = size - has_factor, factor = size - 1;
    std::vector<double> covariance(size * size), with_reading(size);
    const auto at = [&](long i, long j) -> double & { return covariance[i * size + j]; };
    for (long row = 0; row < rows; row++) {
        const double dt = intervals[row];
        double *decay = decays + row * waves - 2;
        const bool repeats = row && dt == intervals[row - 1];
        for (long i = 2; i < size; i++) decay[i] = repeats ? decay[i - waves] : std::exp(-dt / wave_times[i - 2]);
        if (first_levels[row] >= 0) {
            covariance.assign(size * size, 0);
            at(0, 0) = first_levels[row];
            for (long i = 2; i < size; i++) at(i, i) = wave_variances[i - 2];
        }
        for (long j = 0; j < size; j++) at(0, j) += dt * at(1, j);
        for (long i = 0; i < size; i++) at(i, 0) += dt * at(i, 1);
        at(0, 0) += walk * dt + drift * dt * dt * dt / 3;
        at(0, 1) += drift * dt * dt / 2;
        at(1, 0) += drift * dt * dt / 2;
        at(1, 1) += drift * dt;
        if (has_factor) {
            // Of the factor's mean over the interval: its correlation with either end, and its share of the variance.
            const double span = dt / wave_times[waves - 1];
            const double with_end = span > 0 ? -std::expm1(-span) / span : 1;
            const double share = span > 1e-5 ? 2 * (1 - with_end) / span : 1 - span / 3;
            const double shift = shifts[row] = motions[row] * with_end;
            for (long j = 0; j < size; j++) at(0, j) += shift * at(factor, j);
            for (long i = 0; i < size; i++) at(i, 0) += shift * at(i, factor);
            at(0, 0) += wave_variances[waves - 1] * (motions[row] * motions[row] * share - shift * shift);
        }
        for (long i = 2; i < size; i++) {
            for (long j = 0; j < size; j++) {
                at(i, j) *= decay[i];
                at(j, i) *= decay[i];
            }
            at(i, i) += wave_variances[i - 2] * (1 - decay[i] * decay[i]);
        }
        if (has_factor) at(factor, 0) = at(0, factor) += wave_variances[waves - 1] * shifts[row] * (1 - decay[factor]);
        if (is_anchor[row])
            for (long i = 0; i < size; i++) at(0, i) = at(i, 0) = 0;
        double predicted = 0;
        for (long i = 0; i < size; i++) {
            with_reading[i] = at(i, 0);
            for (long j = 2; j < read; j++) with_reading[i] += at(i, j);
            if (i != 1 && i < read) predicted += with_reading[i];
        }
        variances[row] = white[row] + (predicted > 0 ? predicted : 0);
        for (long i = 0; i < size; i++) {
            const double gain = is_missing[row] ? 0 : with_reading[i] / variances[row];
            gains[row * size + i] = gain;
            for (long j = 0; j < size; j++) at(i, j) -= gain * with_reading[j];
        }
    }
}

// Replaces each of the (rows, columns) values by its innovation: what the gauge's earlier rows do not predict of it.
extern "C" void innovate(long rows, long waves, bool has_factor, long columns, const double *intervals,
                         const double *first_levels, const double *gains, const double *decays, const double *shifts,
                         double *values) {
    const long size = waves + 2, read = size - has_factor, factor = size - 1;
    std::vector<double> states(columns * size);
    for (long row = 0; row < rows; row++) {
        if (first_levels[row] >= 0) states.assign(columns * size, 0);
        const double *decay = decays + row * waves - 2;
        for (long column = 0; column < columns; column++) {
            double *state = &states[column * size];
            double &value = values[row * columns + column];
            if (has_factor) {
                state[0] += shifts[row] * state[factor];
                state[factor] *= decay[factor];
            }
            value -= state[0] += intervals[row] * state[1];
            for (long i = 2; i < read; i++) value -= state[i] *= decay[i];
            for (long i = 0; i < size; i++) state[i] += gains[row * size + i] * value;
        }
    }
}

// The transpose of `innovate`, or of its inverse.
extern "C" void transposed(long rows, long waves, bool has_factor, long columns, const double *intervals,
                           const double *first_levels, const double *gains, const double *decays, const double *shifts,
                           double *values, bool is_inverse) {
    const long size = waves + 2, read = size - has_factor, factor = size - 1;
    std::vector<double> states(columns * size);
    for (long row = rows - 1; row >= 0; row--) {
        const double *decay = decays + row * waves - 2;
        for (long column = 0; column < columns; column++) {
            double *state = &states[column * size];
            double &value = values[row * columns + column];
            const double given = value;
            for (long i = 0; i < size; i++) value += gains[row * size + i] * state[i];
            const double by_prediction = is_inverse ? given : -value;
            state[0] += by_prediction;
            state[1] += intervals[row] * state[0];
            for (long i = 2; i < read; i++) state[i] = decay[i] * (state[i] + by_prediction);
            if (has_factor) state[factor] = decay[factor] * state[factor] + shifts[row] * state[0];
        }
        if (first_levels[row] >= 0) states.assign(columns * size, 0);
    }
}
