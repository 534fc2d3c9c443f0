"""What the dissipative law promises for any weights; law files; and placement on another device."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import firedrake_visco as fv
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.learned import TrainingRange
from firedrake_visco.models.materials.mandel import SHEAR_SCALE
from firedrake_visco.models.materials.network import ACTIVATIONS
from tests.models.materials.test_laws import LAWS
from tests.support import needs_gpu

BULK, MODULI = 5.0, (0.5, 2.0, 3.0)
PAIRS = ([0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2])
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
laws = st.tuples(
    st.integers(0, 2**31), st.sampled_from(list(ACTIVATIONS)), st.sampled_from(["second-order", "backward-euler"])
)


def random_law(seed, activation="tanh", integrator="second-order", **options):
    branches = [fv.Branch(modulus, 1.0) for modulus in MODULI[1:]]
    classical = fv.GeneralizedMaxwell(
        bulk_modulus=BULK, shear_modulus=MODULI[0], branches=branches, integrator=integrator
    )
    law, random = (fv.Neural(classical, hidden=[6, 5], activation=activation, **options), np.random.default_rng(seed))
    for weights in law.network.parameters():
        weights.data[:] = torch.from_numpy(random.normal(scale=2.0, size=weights.shape))
    return law.requires_grad_(False)


def random_path(seed):
    """Twelve steps of twenty points, with strains and step lengths that span decades."""
    random = np.random.default_rng(seed)
    return torch.from_numpy(
        random.normal(size=(12, 20, 6)) * 10 ** random.uniform(-3, 1, (12, 20, 1))
    ), 10 ** random.uniform(-4, 4, 12)


def walk(law, strains, lengths):
    state = torch.zeros(strains.shape[1], law.state_size(strains.shape[2]), dtype=torch.float64)
    for strain, dt in zip(strains, lengths, strict=True):
        stress, state = law.step(strain, state, dt)
        yield stress, state


def energy(state):
    """Of the springs, each of which carries its branch's stress."""
    branches = state.split(6, dim=1)
    shear = sum(
        fv.deviator(branch).square().sum(1) / (4 * modulus) for branch, modulus in zip(branches, MODULI, strict=True)
    )
    return shear + fv.spherical(branches[0]).square().sum(1) / (6 * BULK)


@quick
@given(laws)
def test_no_step_stores_more_energy_than_it_is_given(choice):
    strains, lengths = random_path(choice[0])
    stored = 0
    for strain, (stress, state) in zip(strains, walk(random_law(*choice), strains, lengths), strict=True):
        assert ((stress * strain).sum(1) - (energy(state) - stored) >= -1e-12 * energy(state)).all()
        stored = energy(state)


@quick
@given(laws)
def test_nothing_grows_under_held_strain_and_nothing_moves_from_rest(choice):
    strains, lengths = random_path(choice[0])
    strains[4:], strains[:, 0] = 0, 0
    states = torch.stack([state for _, state in walk(random_law(*choice), strains, lengths)])
    assert (
        states[4:].abs().reshape(8, 20, 3, 6)[:, :, 1:] <= states[3:-1].abs().reshape(8, 20, 3, 6)[:, :, 1:] + 1e-13
    ).all()
    assert not states[:, 0].any()


@quick
@given(laws)
def test_the_law_is_the_same_in_a_turned_frame(choice):
    rotation = Rotation.random(random_state=choice[0]).as_matrix()

    def turn(mandel):
        full = np.zeros((*mandel.shape[:-1], 3, 3))
        full[..., *PAIRS] = full[..., *PAIRS[::-1]] = mandel.numpy() / SHEAR_SCALE
        return torch.from_numpy((rotation @ full @ rotation.T)[..., *PAIRS] * SHEAR_SCALE)

    (strains, lengths), law = random_path(choice[0]), random_law(*choice)
    *_, (stress, _) = walk(law, strains, lengths)
    *_, (turned, _) = walk(law, turn(strains), lengths)
    assert (turned - turn(stress)).abs().max() < 1e-7 * stress.abs().max()


def test_a_seed_fixes_the_weights():
    first, again, other = (fv.Neural(LAWS["maxwell"](), seed=seed).network.weights[0] for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def trained(law):
    law.scales = law.trained_on = TrainingRange(3.0, 1.0, 2.0, 0.1)
    law.network.bypass.data += 0.1
    return law


EVERY_LAW = LAWS | {
    "anisotropic": lambda: fv.Anisotropic(np.eye(6) + 0.1),
    "neural": lambda: trained(random_law(0)),
    "neural in 3D": lambda: trained(random_law(0, "elu", dimension=3)),
    "neural-stress": lambda: trained(fv.NeuralStress(np.eye(6))),
}


@pytest.mark.parametrize("name", EVERY_LAW)
def test_a_saved_law_comes_back_the_same(tmp_path, name):
    law, path = EVERY_LAW[name](), random_path(1)
    fv.save_law(law, tmp_path / "law")
    twin = fv.load_law(tmp_path / "law")
    (*_, (stress, _)), (*_, (same, _)) = (walk(PointLawView(item), *path) for item in (law, twin))
    assert torch.equal(stress, same)
    assert getattr(twin, "trained_on", None) == getattr(law, "trained_on", None)


def test_a_law_that_uses_one_property_twice_comes_back_with_both_values(tmp_path):
    modulus = fv.Property(2.0)
    law = fv.StandardLinearSolid(bulk_modulus=5.0, shear_modulus=modulus, branch_modulus=modulus, viscosity=1.0)
    fv.save_law(law, tmp_path / "law")
    loaded = fv.load_law(tmp_path / "law")
    assert (loaded.shear_modulus.value, loaded.branch_modulus.value) == (2.0, 2.0)


class PointLawView:
    """Any law, with the contract's default for its state's size."""

    def __init__(self, law):
        self.step, self.state_size = law.step, lambda components: PointLaw(law, components, 1).state_size


@quick
@given(st.floats(0, 1, exclude_max=True, allow_subnormal=False), st.integers(1, 255), st.booleans())
def test_a_damaged_law_file_is_refused_or_harmless(tmp_path_factory, place, flip, cut):
    law, path = trained(random_law(0)), tmp_path_factory.getbasetemp() / "damaged"
    fv.save_law(law, path)
    assert all(map(torch.equal, fv.load_law(path).parameters(), law.parameters()))
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= flip
    path.write_bytes(content[: int(place * len(content))] if cut else content)
    try:
        assert all(map(torch.equal, fv.load_law(path).parameters(), law.parameters()))
    except fv.InputError as error:
        assert str(error).startswith(str(path))


def test_a_law_of_another_dimension_is_refused():
    with pytest.raises(fv.InputError, match="is for 3D, but is used in 2D"):
        PointLaw(random_law(0, dimension=3), 4, 1)


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.parametrize("name", EVERY_LAW)
def test_a_law_works_wholly_on_its_device(name, device):
    """PyTorch refuses to mix devices, so any tensor that a law made on the host would fail here."""
    law = PointLaw(EVERY_LAW[name](), 6, 5).on(torch.device(device))
    strain, state = (torch.ones(5, size, dtype=torch.float64, device=device) for size in (6, law.state_size))
    assert {part.device.type for part in (*law.step(strain, state, 0.1), law.elastic_stiffness())} == {device}
