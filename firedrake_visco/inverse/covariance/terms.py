"""What the data hold besides the model, and depend on linearly: offsets, steps, seasons and a regional rate.

    observed = model + terms @ coefficients + error

The coefficients are a least-squares fit to what the model leaves, so no optimizer needs to move them. That is variable
projection (Golub and Pereyra, 1973).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from firedrake_visco.common.constants import YEAR
from firedrake_visco.files.data.error_model import Errors
from firedrake_visco.files.data.observations import Observations

# A combination of terms that the data hold less of than this share is left at zero.
NEGLIGIBLE = 1e-10
# A gauge's dates show a wave if each mix of it with a level and the slower waves has this root mean square on them.
MIN_WAVE_SIZE = 0.1
WAVES = {"yearly": 1, "half-yearly": 2}
# What a term is: its "term", and its "name" or "time" where several are of one kind.
Label = dict[str, str | float]


class Terms(NamedTuple):
    """The columns of a data set's terms.

    Attributes:
        own: (rows, count): those of which each gauge has a coefficient of its own.
        shared: (rows, count): those with one coefficient for all.
        labels: What each is, the own ones first.
        unseen_waves: For each wave that the dates of some gauges do not show, the number of those gauges.
    """

    own: np.ndarray
    shared: np.ndarray
    labels: list[Label]
    unseen_waves: dict[str, int]


def terms_of(observed: Observations, errors: Errors, gauges: np.ndarray, is_missing: np.ndarray) -> Terms:
    """The rows come gauge by gauge, and in the order of time. Those that are missing have no value to fit."""
    references = np.zeros(len(observed)) if observed.reference_times is None else observed.reference_times
    # Like the model's motion, each term counts from the reference date, or else from time zero.
    times = np.array([observed.times, np.nan_to_num(references)])
    own: list[tuple[Label, np.ndarray]] = []
    if observed.offsets is not None and observed.offsets.any():
        own.append(({"term": "offset"}, observed.offsets * 1.0))
    if observed.stretches is not None:
        first_stretch = observed.stretches[np.searchsorted(gauges, gauges)]
        for name in np.unique(observed.stretches[observed.stretches != first_stretch]):
            is_spliced = (observed.stretches == name) & (first_stretch != name)
            own.append(({"term": "stretch", "name": str(name)}, is_spliced * 1.0))
    for time in sorted(set(errors.steps)):
        own.append(({"term": "step", "time": float(time)}, np.subtract(*(1.0 * (times >= time)))))
    unseen_waves = {}
    for name, cycles in WAVES.items() if errors.seasonal else ():
        is_seen = _shows_wave(observed.times, gauges, is_missing, cycles)
        wave = np.subtract(*np.exp(2j * np.pi * cycles * times / YEAR)) * is_seen[gauges]
        own += [({"term": f"{name} cosine"}, wave.real), ({"term": f"{name} sine"}, wave.imag)]
        if not is_seen.all():
            unseen_waves[name] = int((~is_seen).sum())
    shared: list[tuple[Label, np.ndarray]] = []
    if errors.regional_rate:
        shared.append(({"term": "regional rate"}, times[0] - times[1]))

    def matrix(pairs: list[tuple[Label, np.ndarray]]) -> np.ndarray:
        return np.array([column for _, column in pairs]).reshape(len(pairs), len(observed)).T

    return Terms(matrix(own), matrix(shared), [label for label, _ in own + shared], unseen_waves)


def _shows_wave(times: np.ndarray, gauges: np.ndarray, is_missing: np.ndarray, cycles: int) -> np.ndarray:
    """For each gauge, whether its dates tell a wave of so many cycles a year from a level and from slower waves.

    Quarterly readings, for one, all meet a half-yearly wave where one of its phases is zero. That phase could then
    have any size, and would rule a forecast between the dates.
    """
    waves = np.exp(2j * np.pi * np.outer(times / YEAR, np.arange(1, cycles + 1)))
    columns = np.column_stack([np.ones(len(times)), waves.real, waves.imag]) * ~is_missing[:, None]
    products = np.array([[np.bincount(gauges, one * other) for one in columns.T] for other in columns.T]).T
    counts = products[:, 0, 0]
    return np.linalg.eigvalsh(products)[:, 0] >= MIN_WAVE_SIZE**2 * counts


class Regression:
    """Least squares on terms, gauge by gauge, with the few shared ones through their Schur complement.

    Args:
        own, shared: The terms' columns, as `Terms` has them.
        gauges: (rows,), each row's gauge, rising from zero.
        weights: (rows,), one over each row's standard deviation; zero for a row that is only to be predicted.

    Attributes:
        ranks: (gauges,), how many combinations of its own terms each gauge's data determine.
        shared_rank: The same of the shared terms.
        log_determinant: Of the normal equations, over those combinations.
    """

    def __init__(self, own: np.ndarray, shared: np.ndarray, gauges: np.ndarray, weights: np.ndarray) -> None:
        self._own = own
        self._gauges = gauges
        self.weights = weights
        self._is_empty = not own.shape[1] and not shared.shape[1]
        self.ranks = np.zeros(gauges[-1] + 1, dtype=int)
        self.shared_rank = 0
        self.log_determinant = 0.0
        self._shared = shared
        if self._is_empty:
            return
        self._ends = np.append(np.flatnonzero(np.diff(gauges, prepend=-1)), len(gauges))
        normal = self._by_gauge(own)
        self._inverse, self._null, self.ranks = self._inverted(normal, np.einsum("gii->gi", normal))
        self._coupling = self._inverse @ self._by_gauge(shared)
        # What the gauges' own terms leave of the shared ones.
        self._shared = shared - self._spread(self._coupling)
        weighted = weights[:, None] * self._shared
        sizes = np.square(weights[:, None] * shared).sum(axis=0)
        (self._shared_inverse,), _, (self.shared_rank,) = self._inverted((weighted.T @ weighted)[None], sizes[None])

    def coefficients(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best fit to (rows, count) `columns`: (gauges, own terms, count), and (shared terms, count)."""
        own, shared = self._orthogonal_fit(columns)
        return own - self._coupling @ shared, shared

    def remainder(self, columns: np.ndarray) -> np.ndarray:
        """What the terms cannot explain of them."""
        if self._is_empty:
            return columns
        own, shared = self._orthogonal_fit(columns)
        return columns - self._spread(own) - self._shared @ shared

    def coefficient_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """(gauges, own terms) and (shared terms,), from the errors alone; NaN where the data do not determine one."""
        own = np.einsum("gii->gi", self._inverse + self._coupling @ self._shared_inverse @ self._coupling.mT)
        shared = np.diag(self._shared_inverse)
        return np.where(np.einsum("gii->gi", self._null) > 1e-6, np.nan, own), np.where(shared > 0, shared, np.nan)

    def fit_variances(self, rows: np.ndarray) -> np.ndarray:
        """The variance of the fitted terms in these rows; NaN where they hold one that is not determined."""
        if self._is_empty:
            return np.zeros(len(rows))
        own = self._own[rows]
        shared = self._shared[rows]
        variances = np.einsum("ri,rij,rj->r", own, self._inverse[self._gauges[rows]], own)
        variances += np.einsum("ri,ij,rj->r", shared, self._shared_inverse, shared)
        is_unknown = np.einsum("ri,rij,rj->r", own, self._null[self._gauges[rows]], own) > 1e-8
        return np.where(is_unknown, np.nan, variances)

    def _orthogonal_fit(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_shared = (self.weights[:, None] ** 2 * self._shared).T @ columns
        return self._inverse @ self._by_gauge(columns), self._shared_inverse @ by_shared

    def _by_gauge(self, columns: np.ndarray) -> np.ndarray:
        """Aᵀ W² times the columns, as (gauges, own terms, count)."""
        if len(self.ranks) == 1:
            return ((self._own.T * self.weights**2) @ columns)[None]
        sums = np.zeros((len(self._ends) - 1, self._own.shape[1], columns.shape[1]))
        rows = np.arange(len(columns))
        for term, values in enumerate(self._own.T):
            sums[:, term] = scipy.sparse.csr_array((self.weights**2 * values, rows, self._ends)) @ columns
        return sums

    def _spread(self, coefficients: np.ndarray) -> np.ndarray:
        """A times (gauges, own terms, count) coefficients."""
        if len(self.ranks) == 1:
            return self._own @ coefficients[0]
        total = np.zeros((len(self._gauges), coefficients.shape[2]))
        for term, values in enumerate(self._own.T):
            total += values[:, None] * coefficients[self._gauges, term]
        return total

    def _inverted(self, normal: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pseudo-inverses of (count, size, size) matrices; projections onto what they leave open; their ranks."""
        units = np.sqrt(np.where(sizes > 0, sizes, 1))[..., None]
        values, vectors = np.linalg.eigh(normal / units / units.mT)
        is_held = values > NEGLIGIBLE
        self.log_determinant += np.log(values[is_held]).sum() + 2 * np.log(units).sum()
        vectors = vectors / units
        inverse = vectors * (is_held / np.where(is_held, values, 1))[:, None] @ vectors.mT
        open_vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True) * ~is_held[:, None]
        return inverse, open_vectors @ open_vectors.mT, is_held.sum(axis=1)
