"""The commands. Each loads the heavy libraries only once its input has passed the quick checks."""

import json
import os
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import firedrake_visco as fv
from firedrake_visco.cli.examples import copy_example, descriptions, instructions
from firedrake_visco.cli.failures import guarded, print_once, world
from firedrake_visco.common.axes import axes_of
from firedrake_visco.common.runtime.importing import importing
from firedrake_visco.common.runtime.ranks import on_first_rank
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.files.report import contents
from firedrake_visco.files.report.folder import Folder, claimed

if TYPE_CHECKING:
    from firedrake_visco.cases.case import Case
    from firedrake_visco.inverse.objective.noise import Noise

app = typer.Typer(
    help="Viscoelastic properties of rock from the motion of the ground.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

CaseFile = Annotated[Path, typer.Argument(help="A case file.", show_default=False)]
Output = Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")]
Petsc = Annotated[str, typer.Option(help='PETSc options, such as "-ksp_rtol 1e-10 -ksp_monitor".', show_default=False)]
Optimizer = Annotated[str | None, typer.Option(help="auto, gauss-newton, l-bfgs-b, rol or rol-newton-krylov.")]
Iterations = Annotated[int | None, typer.Option(min=0, help="The most iterations to take.")]
Absolute = Annotated[
    list[str] | None, typer.Option("--noise", help='A standard deviation: "1 mm", or "pressure=1 kPa".')
]
Relative = Annotated[float | None, typer.Option(help="A standard deviation as a share of each value.")]
Use = Annotated[str | None, typer.Option(help="The quantities that the sensors report, such as ux,uy.")]
Seed = Annotated[int, typer.Option(min=0, help="Makes the random numbers repeatable.")]
OUT = Path("out")


@app.command()
def run(
    case: CaseFile, output: Output = OUT, overwrite: Overwrite = False, resume: Resume = False, petsc: Petsc = ""
) -> None:
    """Run a case forward."""
    with guarded(), _opened(case, petsc, output, overwrite, resume) as (loaded, folder):
        presentations = [loaded._presentation([number]) for number in range(len(loaded.simulations))]
        planned = []
        for number, (simulation, presentation) in enumerate(zip(loaded.simulations, presentations, strict=True)):
            names = contents.files_of_run(simulation, has_maps=presentation.get("crs") is not None)
            planned += contents.within(contents.experiment_folder(number), [*names, contents.CHECKPOINT])
        folder.reserve(world(), planned)
        for number, (simulation, presentation) in enumerate(zip(loaded.simulations, presentations, strict=True)):
            own = folder.within(contents.experiment_folder(number))
            checkpoint = fv.Checkpoint(own.path / contents.CHECKPOINT, resume, loaded._source.identity())
            fv.write_results(simulation, own, checkpoint=checkpoint, **presentation)
        print_once(f"Open {output / 'report.html'}, or {output / 'fields.exo'} in ParaView.")


@app.command()
def invert(
    case: CaseFile,
    output: Output = OUT,
    optimizer: Optimizer = None,
    max_iterations: Iterations = None,
    groups: Annotated[
        int, typer.Option(help="Split the ranks into this many groups, which share out the experiments.")
    ] = 1,
    overwrite: Overwrite = False,
    resume: Resume = False,
    petsc: Petsc = "",
) -> None:
    """Fit a case's unknowns to its observations."""
    with guarded(), _opened(case, petsc, output, overwrite, resume, groups) as (loaded, folder):
        from firedrake_visco.cli.inverting import Inversion

        options = {"optimizer": optimizer, "max_iterations": max_iterations}
        given = {name: value for name, value in options.items() if value is not None}
        Inversion(loaded, loaded.problem(), folder, resume).solve(None, **given)


@app.command()
def sample(
    case: CaseFile,
    count: Annotated[int, typer.Option(min=1, help="How many draws to make.")] = 200,
    output: Output = OUT,
    groups: Annotated[int, typer.Option(help="Split the ranks into this many groups, which share out the draws.")] = 1,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    petsc: Petsc = "",
) -> None:
    """Fit a case, and then draw from its posterior."""
    with guarded(), _opened(case, petsc, output, overwrite, resume) as (loaded, folder):
        from firedrake_visco.cases.case import split_ranks
        from firedrake_visco.cli.inverting import Inversion

        loaded._replicas = split_ranks(groups)
        inversion = Inversion(loaded, loaded.problem(), folder, resume, will_sample=True)
        inversion.solve()
        inversion.sample(count, seed)


@app.command()
def optimize(
    case: CaseFile, output: Output = OUT, overwrite: Overwrite = False, resume: Resume = False, petsc: Petsc = ""
) -> None:
    """Find the best plan that stays within a case's thresholds. A case with observations is fitted first."""
    with guarded():
        has_data = any(experiment.settings.observations for experiment in _read(case)._experiments)
        if resume and not has_data:
            raise InputError("--resume takes up a fit, and this case has no observations. Pass --overwrite.")
    with guarded(), _opened(case, petsc, output, overwrite, resume) as (loaded, folder):
        from firedrake_visco.cli.inverting import Inversion
        from firedrake_visco.cli.optimizing import Planning

        if not has_data:
            Planning(loaded, folder).run_without_fit()
            return
        problem = loaded.problem()
        Inversion(loaded, problem, folder, resume, planning=Planning(loaded, folder, problem._keys)).solve()


@app.command()
def compare(
    cases: Annotated[list[Path], typer.Argument(help="Two or more cases with the same data.", show_default=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    petsc: Petsc = "",
) -> None:
    """Fit several cases to the same data, and rank them by evidence and by held-out skill."""
    with guarded():
        if len(set(cases)) < 2:
            raise InputError("Give two or more different cases to compare.")
        names = [path.stem for path in cases] if len({path.stem for path in cases}) == len(cases) else map(str, cases)
        loaded = {name: _load(path, petsc) for name, path in zip(names, cases, strict=True)}
        from firedrake_visco.cases.comparing import fits_to_compare
        from firedrake_visco.cli.summary import comparison_summary

        found = fv.compare(fits_to_compare(loaded))
        print_once(json.dumps(vars(found)) if as_json else comparison_summary(found))


@app.command()
def rehearse(
    case: CaseFile,
    output: Output = OUT,
    noise: Absolute = None,
    relative_noise: Relative = None,
    truth: Annotated[Path | None, typer.Option(help="The case that makes the data. By default CASE itself.")] = None,
    use: Use = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    petsc: Petsc = "",
) -> None:
    """Make noisy synthetic data, invert them, and compare with the truth."""
    with guarded():
        true_case = _read(truth) if truth else None
        also_read = true_case._source.files() if true_case else []
        with _opened(case, petsc, output, overwrite, resume, also_read=also_read) as (loaded, folder):
            from firedrake_visco.cases.rehearsal import rehearsal
            from firedrake_visco.cli.inverting import Inversion

            problem, values = rehearsal(loaded, true_case, _noise(noise, relative_noise), _names(use), seed)
            Inversion(loaded, problem, folder, resume).solve(truth=values)


@app.command()
def plan(
    case: CaseFile,
    count: Annotated[int, typer.Option(help="How many sensors to choose.")],
    noise: Absolute = None,
    relative_noise: Relative = None,
    use: Use = None,
    petsc: Petsc = "",
) -> None:
    """Choose the best few of a case's sensors, and print them as a table of points."""
    with guarded():
        loaded = _load(case, petsc)
        chosen = fv.choose_sensors(
            loaded.simulations[0], loaded.unknowns(), count, _noise(noise, relative_noise), _names(use)
        )
        lines = [",".join(axes_of(chosen.points.shape[1]))]
        lines += [",".join(map(repr, point)) for point in chosen.points.tolist()]
        print_once("\n".join(lines))
        deviations = f"{chosen.variance**0.5:.3g} with these, and {chosen.variance_with_all**0.5:.3g} with all"
        on_first_rank(world(), lambda: print(f"The scaled unknowns' mean spread is {deviations}.", file=sys.stderr))


@app.command()
def check(
    case: CaseFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Only predict memory and time, from three steps.")] = False,
    accuracy: Annotated[
        bool, typer.Option("--accuracy", help="Only estimate the errors that the steps and the cells make.")
    ] = False,
    petsc: Petsc = "",
) -> None:
    """Check a case, test its gradient, and time it."""
    with guarded():
        loaded = _load(case, petsc)
        from firedrake_visco.cases.accuracy import accuracy as check_accuracy
        from firedrake_visco.cases.checking import check_case, predict_case
        from firedrake_visco.cli.summary import accuracy_summary, check_summary, files_summary
        from firedrake_visco.files.report.files_read import as_json as account_as_json

        if quick and accuracy:
            raise InputError("Give either --quick or --accuracy.")
        if accuracy:
            found = check_accuracy(loaded)
            text = accuracy_summary(found)
        else:
            figures = predict_case(loaded) if quick else check_case(loaded)
            accounts = loaded._read_all_files()
            text = files_summary(accounts) + check_summary(figures)
            found = {**figures, "files": [account_as_json(account) for account in accounts]}
        print_once(json.dumps(found) if as_json else text)


@app.command()
def check_gpu() -> None:
    """Run small models on the GPU and on the host, and compare their readings, gradients and times."""
    with guarded():
        with importing():
            from firedrake_visco.cases.devices import CHECKS, MAX_DIFFERENCE, compare
            from firedrake_visco.models.solvers.devices import petsc_has_cuda, why_no_gpu

        if reason := why_no_gpu():
            raise InputError(reason)
        if not petsc_has_cuda():
            print_once("PETSc is built without CUDA, so only networks run on the GPU. Build the stack with CUDA=1.")
        print_once(f"{'Model':36} {'Difference':>10} {'GPU, s':>8} {'Host, s':>8}")
        failed = []
        for name, check in CHECKS.items():
            on_gpu, on_host = compare(check, "cuda")
            difference = on_gpu.difference(on_host)
            print_once(f"{name:36} {difference:10.1g} {on_gpu.seconds:8.2f} {on_host.seconds:8.2f}")
            # A factorization on the host may have made good a solve that failed on the GPU.
            if not difference <= MAX_DIFFERENCE or (on_gpu.was_rescued and not on_host.was_rescued):
                failed.append(f'"{name}"')
        if failed:
            raise SolverError(
                f'The GPU does not give the results of the host for {", ".join(failed)}. Keep solver.device at "cpu".'
            )
        print_once("The GPU agrees with the host. These models are small, so time your own on both.")


@app.command()
def fit(
    record: Annotated[
        list[Path],
        typer.Argument(help="Tables of time, strain and stress, or of frequency sweeps.", show_default=False),
    ],
    law: Annotated[
        str,
        typer.Option(help="Such as generalized-maxwell, hardening-creep, preconsolidated, neural, or FILE.py:CLASS."),
    ] = "generalized-maxwell",
    test: Annotated[
        str | None, typer.Option(help="shear, which is the default; uniaxial, triaxial or oedometer.")
    ] = None,
    confinement: Annotated[list[str] | None, typer.Option(help='Such as "12 MPa": for all records, or each.')] = None,
    temperature: Annotated[list[str] | None, typer.Option(help='Such as "21 degC": for all records, or each.')] = None,
    train: Annotated[float, typer.Option(help="The share of the rows, from the first, to train on.")] = 1.0,
    output: Output = OUT,
    predict: Annotated[
        str | None,
        typer.Option(help="stress, or strain for a creep test. By default stress in shear and for plasticity."),
    ] = None,
    branches: Annotated[int | None, typer.Option(help="The number of Maxwell branches.")] = None,
    columns: Annotated[
        str | None, typer.Option(help="Time, strain and stress, by number or name: 4,5,6. Or as radial_stress=11,...")
    ] = None,
    option: Annotated[list[str] | None, typer.Option(help="An option of the table reader, such as decimal=,")] = None,
    one_step: Annotated[bool, typer.Option("--one-step", help="Train neural-stress on pairs of rows.")] = False,
    seed: Seed = 0,
    max_iterations: Annotated[int, typer.Option(min=0, help="The most iterations to take.")] = 100,
    overwrite: Overwrite = False,
    hold: Annotated[list[str] | None, typer.Option(help='A value to hold, such as young_modulus="30 GPa".')] = None,
    specimens: Annotated[bool, typer.Option("--specimens", help="Give each record a factor on its rates.")] = False,
    validate: Annotated[list[Path] | None, typer.Option(help="A record to keep out of the fit, and predict.")] = None,
    shift: Annotated[str | None, typer.Option(help="For sweeps: wlf or arrhenius. By default the data decide.")] = None,
) -> None:
    """Fit a law to one or more lab records, or to frequency sweeps."""

    def work() -> str:
        from firedrake_visco.cli.fitting import fit_data, read_data
        from firedrake_visco.cli.summary import record_summary
        from firedrake_visco.files.data.units import temperature_in_si, to_si

        listed = {path.resolve() for path in record}
        paths = [*record, *(path for path in validate or [] if path.resolve() not in listed)]
        pressures = _for_each(confinement, len(paths), "--confinement", partial(to_si, unit="Pa"))
        temperatures = _for_each(temperature, len(paths), "--temperature", temperature_in_si)
        chosen = _pairs(_names(columns) or [], "--columns") if "=" in (columns or "") else _names(columns)
        options = {"columns": chosen, "test": test} | _pairs(option or [], "--option")
        data = [
            (path, read_data(path, {"confinement": pressure, "temperature": kelvins} | options))
            for path, pressure, kelvins in zip(paths, pressures, temperatures, strict=True)
        ]
        settings: dict[str, object] = {
            "law": law,
            "train": train,
            "predict": predict,
            "branches": branches,
            "one_step": one_step,
        }
        settings |= {"seed": seed, "max_iterations": max_iterations, "test": test, "specimens": specimens}
        with claimed(output, None, overwrite, inputs=paths) as folder:
            folder.reserve(None, contents.LAB_FILES)
            found = fit_data(data, validate or [], settings | {"hold": _pairs(hold or [], "--hold"), "shift": shift})
            errors = {"train_error": found.train_error, "test_error": found.test_error}
            extra = errors | {"errors_by_quantity": found.errors, "errors_by_record": found.by_record}
            title = ", ".join(path.name for path in record)
            fv.write_results(found.estimate, folder, title=title, held_out=found._all_held_out, extra=extra)
        return record_summary(found, output)

    with guarded():
        print_once(on_first_rank(world(), work))


@app.command()
def export(
    law: Annotated[Path, typer.Argument(help="A law file, such as result/law.safetensors.", show_default=False)],
    to: Annotated[str, typer.Option(help="The format. The only one is mfront.")] = "mfront",
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("Law.mfront"),
    name: Annotated[str, typer.Option(help="The behaviour's name.")] = "Law",
    code: Annotated[Path | None, typer.Option(help="The Python file of a law or a mechanism of your own.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a law as an MFront behaviour, for OpenGeoSys and other solvers."""

    def work() -> str:
        from firedrake_visco.models.materials.own_laws import run_code

        if code is not None:
            run_code(code)
        loaded = fv.load_law(law)
        if os.path.exists(output) and any(output.samefile(path) for path in (law, code or law)):  # noqa: PTH110
            raise InputError(f"{output} is a file that the law is read from. Choose another name for the behaviour.")
        notes = fv.export_law(loaded, output, to=to, name=name, overwrite=overwrite)
        build = f"mfront --obuild --interface=generic {shlex.quote(str(output))}"
        return "\n".join([f"Wrote {output}.", *notes, f"Next: {build}"])

    with guarded():
        print_once(on_first_rank(world(), work))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="Where to copy it. By default, here.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The same as FOLDER.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Copy a ready case to start from."""
    with guarded():
        if name is None:
            listed = descriptions()
            width = max(map(len, listed))
            print_once("\n".join(f"{key:{width}}  {text}" for key, text in listed.items()))
            return
        target = folder or output or Path()
        print_once(on_first_rank(world(), lambda: instructions(copy_example(name, target, overwrite))))


def _read(case: Path, groups: int = 1) -> "Case":
    with importing(for_good=True):
        return fv.Case(case, groups)


def _load(case: Path, petsc: str) -> "Case":
    """Check the case, and only then load Firedrake."""
    loaded = _read(case)
    _load_firedrake(petsc)
    return loaded


@contextmanager
def _opened(
    case: Path, petsc: str, output: Path, overwrite: bool, resume: bool, groups: int = 1, also_read: Sequence[Path] = ()
) -> Iterator[tuple["Case", Folder]]:
    """Check the case and claim the `output` folder, and only then load Firedrake."""
    loaded = _read(case, groups)
    with claimed(output, world(), overwrite, resume, [*loaded._source.files(), *also_read]) as folder:
        _load_firedrake(petsc)
        yield loaded, folder


def _load_firedrake(petsc: str) -> None:
    """With the `petsc` options."""
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {petsc}"
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    # PETSc reads the command line as it loads, and would take this command's options for its own.
    arguments = sys.argv
    sys.argv = sys.argv[:1]
    try:
        with importing(for_good=True):
            for module in ("inverse.problem", "models.recording.simulation", "files.report.results"):
                import_module(f"firedrake_visco.{module}")
    finally:
        sys.argv = arguments


def _names(listed: str | None) -> list[Any] | None:
    """The names or whole numbers in a list with commas."""
    if listed is None:
        return None
    names = [name.strip() for name in listed.split(",")]
    return [int(name) if name.isdecimal() else name for name in names]


def _for_each(
    given: list[str] | None, count: int, option: str, convert: Callable[[float | str], float]
) -> list[float | None]:
    """An `option`'s value in SI for each of `count` records."""
    if not given:
        return [None] * count
    if len(given) not in (1, count):
        raise InputError(f"{option} is given {len(given)} times for {count} records. Give it once, or once for each.")
    try:
        values: list[float | None] = [convert(_number_or_text(text)) for text in given]
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    return values * (count // len(values))


def _pairs(items: list[str], option: str) -> dict[str, Any]:
    """The values of an `option` that is repeated as NAME=VALUE."""
    pairs = {}
    for item in items:
        if "=" not in str(item):
            raise InputError(f"{option} is written NAME=VALUE.")
        name, value = item.split("=", 1)
        pairs[name] = _number_or_text(value)
    return pairs


def _number_or_text(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _noise(absolute: list[str] | None, relative: float | None) -> "Noise":
    if absolute is None:
        return fv.Noise(relative=relative)
    if len(absolute) == 1 and "=" not in absolute[0]:
        return fv.Noise(_number_or_text(absolute[0]), relative)
    return fv.Noise(_pairs(absolute, "--noise"), relative)
