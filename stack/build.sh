#!/usr/bin/env bash
# Builds Firedrake on conda-forge's PETSc, or both from source: [STACK_FROM=conda | CUDA=1] build.sh PREFIX
# A finished stage leaves a stamp in PREFIX, so running it again goes on where it stopped.
set -euo pipefail

petsc_version=3.26.0
petsc_sha256=f5230023e6e22ee607802a13c82bc25f3d81e71654ad386a5b9bdff17fed93df
firedrake_version=2026.10.0
torch_version=2.13.0
recent_python='import sys; sys.exit(sys.version_info < (3, 11))'

system_packages=(
    build-essential gfortran cmake ninja-build pkg-config flex bison python3-dev python3-venv
    openmpi-bin libopenmpi-dev libhwloc-dev libhdf5-openmpi-dev zlib1g-dev libopenblas-dev
    libscalapack-openmpi-dev libmumps-dev libsuitesparse-dev libptscotch-dev libmetis-dev
    # The tests make meshes with Gmsh, whose wheel links to these even without a screen.
    libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1
)

# Firedrake is built without isolation, so what builds it is among these.
python_packages=(
    pyroltrilinos==0.5.6 numpy scipy mpi4py 'islpy<2026.2'
    Cython pybind11 pkgconfig hatchling petsctools rtree firedrake-rtree libsupermesh
)

cuda_libraries=(cudart nvtx3interop cufft cublas cusparse cusolver curand)

declare -A summary=(
    [conda]="PETSc, PyTorch and compilers from conda-forge"
    [h5py]="h5py"
    [system]="compilers and libraries from Debian"
    [wheels]="PyTorch and other Python packages"
    [petsc]="PETSc, the longest stage"
    [bindings]="petsc4py and h5py"
    [firedrake]="Firedrake"
)

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

missing_packages() {
    local package
    for package in "${system_packages[@]}"; do
        dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
            grep -x installed >/dev/null || echo "$package"
    done
}

# Runs before the output goes to a log, because sudo may ask for a password.
find_permission() {
    command -v apt-get >/dev/null || fail \
        "The build from source needs Debian's packages. Elsewhere, put micromamba, mamba or conda on the path," \
        "or activate a Firedrake $firedrake_version of your own, and run make again."
    mapfile -t missing < <(missing_packages)
    as_root=()
    if ((${#missing[@]} == 0 || $(id -u) == 0)); then
        return
    fi
    if sudo -n true 2>/dev/null || { [ -t 0 ] && command -v sudo >/dev/null && sudo -v; }; then
        as_root=(sudo)
    else
        fail "Some system packages are missing, and you may not install them. Have this run as root:" \
            "    apt-get update && apt-get install --no-install-recommends ${missing[*]}" \
            "Then run make again. With micromamba, mamba or conda on the path, set-up needs no root."
    fi
}

# A stack keeps the route of its first stage.
check_route() {
    if [[ $route == conda && -e system.done ]]; then
        fail "The stack in $prefix is built from source. Name another with STACK."
    elif [[ $route == source && -e conda.done ]]; then
        fail "The stack in $prefix is from conda-forge. Name another with STACK."
    fi
}

# A stack is for CUDA or not from its first Python package on. The file `cuda` tells which.
settle_cuda() {
    if [ -e wheels.done ]; then
        [[ -e cuda || ! $cuda ]] || fail "The stack in $prefix is not for CUDA. Name another with STACK."
        [[ ! -e cuda || $cuda ]] || fail "The stack in $prefix is for CUDA. Run make with CUDA=1."
    fi
    if [[ $cuda ]]; then
        touch cuda
    else
        rm -f cuda
    fi
}

find_manager() {
    manager=$(type -P micromamba || type -P mamba || type -P conda) ||
        fail "The stack from conda-forge needs micromamba, mamba or conda on the path." \
            "STACK_FROM=source builds one without them."
}

stage_conda() {
    # An interrupted install can leave half a package, so this stage starts from nothing.
    rm -rf venv commands h5py.done firedrake.done requirements.done
    # The three managers differ in how they read the file, and in which of the user's channels they add to it.
    local packages
    mapfile -t packages < <(sed -n '/^dependencies:/,$ s/^  - //p' "$checkout/environment.yml")
    "$manager" create --yes --prefix "$prefix/venv" --override-channels --channel conda-forge "${packages[@]}"
    # A run has only these on its path, so that the stack's other commands hide none of the user's.
    mkdir commands
    ln -s ../venv/bin/{mpiexec,mpicc,mpicxx,gcc,g++,c++} commands
    {
        echo "export PETSC_DIR=$prefix/venv OMP_NUM_THREADS=1"
        echo "export HDF5_MPI=ON HDF5_DIR=$prefix/venv"
        echo "export PATH=$prefix/venv/bin:\$PATH OMPI_CC=gcc OMPI_CXX=g++"
        # An active conda environment sets these to its own compilers and libraries.
        echo "unset CC CXX FC CFLAGS CXXFLAGS CPPFLAGS FFLAGS LDFLAGS CMAKE_ARGS CMAKE_PREFIX_PATH"
    } >env
    source ./env
    pip install "${python_packages[@]}"
}

stage_system() {
    ((${#missing[@]})) || return 0
    local unattended=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive)
    "${unattended[@]}" dpkg --configure --pending # apt refuses to work after an interruption
    "${unattended[@]}" apt-get update
    "${unattended[@]}" apt-get install --yes --no-install-recommends "${missing[@]}"
}

# Debian's own Python is built with profile-guided optimization, which one from pyenv is not.
find_python() {
    if [[ ${STACK_PYTHON:-} ]]; then
        echo "$STACK_PYTHON"
    elif /usr/bin/python3 -c "$recent_python" 2>/dev/null; then
        echo /usr/bin/python3
    else
        echo python3
    fi
}

stage_wheels() {
    # An interrupted pip can leave half a package, so this stage starts from nothing.
    rm -f bindings.done firedrake.done requirements.done
    "$(find_python)" -m venv --clear venv
    {
        echo "export PETSC_DIR=$prefix/petsc OMP_NUM_THREADS=1"
        echo "export HDF5_MPI=ON HDF5_DIR=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi"
        echo "source $prefix/venv/bin/activate"
    } >env
    source ./env
    pip install --upgrade pip setuptools wheel
    # PyPI's build for Linux has CUDA. Where pip is also offered a "+cpu" build, === passes that over.
    local torch="torch==$torch_version"
    [[ ! $cuda ]] || torch="torch===$torch_version"
    pip install "$torch" "${python_packages[@]}"
    [[ ! $cuda ]] || add_toolkit
}

# PETSc takes PyTorch's own CUDA libraries, so that no process holds two versions of one. This adds their compiler.
add_toolkit() {
    local version library
    version=$(python -c 'import sys, torch; print(torch.version.cuda or sys.exit("This PyTorch has no CUDA."))')
    pip install "cuda-toolkit[nvcc,crt,nvvm,cccl,profiler]==$version.*"
    ln -sfnr venv/lib/python3*/site-packages/nvidia/"cu${version%.*}" toolkit
    # The wheels lack the names that a linker looks for.
    ln -sfn lib toolkit/lib64
    for library in "${cuda_libraries[@]}"; do
        ln -sfr toolkit/lib/"lib$library".so.* "toolkit/lib/lib$library.so"
    done
}

# The first GPU's compute capability, or else that of an A100.
find_architecture() {
    local found
    found=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null) || found=8.0
    found=${found%%$'\n'*}
    echo "${found/./}"
}

configure_petsc() {
    local archive=petsc-$petsc_version.tar.gz
    if ! sha256sum --check --status <<<"$petsc_sha256  $archive"; then
        rm -f "$archive"
        pip download --no-deps --no-build-isolation --no-binary petsc "petsc==$petsc_version"
        sha256sum --check <<<"$petsc_sha256  $archive"
    fi
    rm -rf "$sources" petsc
    tar --extract --no-same-owner --file "$archive"
    local suitesparse='-lumfpack -lklu -lcholmod -lspqr -lbtf -lccolamd -lcolamd -lcamd -lamd'
    local options=(
        --prefix="$prefix/petsc" --with-shared-libraries=1 --with-debugging=0
        COPTFLAGS='-O2 -march=native' --with-fortran-bindings=0 --with-x=0 --with-c2html=0
        --with-zlib --with-metis=1
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
        --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib="-L$HDF5_DIR -lhdf5_hl -lhdf5"
        --with-mumps-include=/usr/include
        --with-mumps-lib='-ldmumps -lzmumps -lsmumps -lcmumps -lmumps_common -lpord'
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib='-lptesmumps -lptscotch -lptscotcherr -lscotch'
        --with-suitesparse-include=/usr/include/suitesparse
        --with-suitesparse-lib="$suitesparse -lsuitesparseconfig"
    )
    if [[ $cuda ]]; then
        # PETSc's own search would add the driver's library, which it never calls and a login node lacks.
        options+=(
            --with-cuda=1 --with-cudac="$prefix/toolkit/bin/nvcc" --with-cuda-arch="${CUDA_ARCH:-$(find_architecture)}"
            --with-cuda-include="[$prefix/toolkit/include,$prefix/toolkit/include/cccl]"
            --with-cuda-lib="-L$prefix/toolkit/lib ${cuda_libraries[*]/#/-l}" CUDAOPTFLAGS=-O2
        )
    fi
    (cd "$sources" && PETSC_DIR=$sources python configure "${options[@]}")
}

stage_petsc() {
    source ./env
    sources=$prefix/petsc-$petsc_version
    if [ ! -e "$sources/configured.done" ]; then
        configure_petsc
        touch "$sources/configured.done"
    fi
    cd "$sources"
    export PETSC_DIR=$sources
    # nproc would report OMP_NUM_THREADS. PETSc's own limit on the load would leave a core idle.
    if ! make MAKE_NP="$(env -u OMP_NUM_THREADS nproc)" MAKE_LOAD=1000 all; then
        rm configured.done # the cause may be an object file cut short, so the next try starts clean
        return 1
    fi
    make install
}

# Bindings only pass calls on, so optimizing them is not worth the minutes. In isolation h5py would
# first compile an mpi4py of its own, and pip's cache may hold builds for other libraries.
install_binding() {
    CFLAGS='-O1 -g0' pip install --force-reinstall --no-deps --no-cache-dir --no-build-isolation "$@"
}

# It must share PETSc's MPI and HDF5, which its wheel does not.
stage_h5py() {
    source ./env
    CC=mpicc install_binding --no-binary h5py h5py==3.16.0
}

stage_bindings() {
    stage_h5py
    install_binding "petsc4py==$petsc_version"
}

stage_firedrake() {
    source ./env
    CC=mpicc CXX=mpicxx pip install --no-cache-dir --no-build-isolation "firedrake==$firedrake_version"
    python -c 'import firedrake'
}

# Shows the time taken and the log's last line: in place on a terminal, else twice a minute.
show_progress() {
    local start=$SECONDS elapsed line
    while sleep 1 && kill -0 $$ 2>/dev/null; do
        elapsed=$((SECONDS - start))
        printf -v line '      %d:%02d  %.60s' $((elapsed / 60)) $((elapsed % 60)) \
            "$(tail -n 1 "$log" | tr -cd '[:print:]')"
        if [ -t 1 ]; then
            printf '%s\033[K\r' "$line"
        elif ((elapsed % 30 == 0)); then
            echo "$line"
        fi
    done
}

stop_progress() {
    kill "$progress" 2>/dev/null || true
    wait "$progress" 2>/dev/null || true
    [ ! -t 1 ] || printf '\033[K'
}

report_failure() {
    stop_progress
    tail -n 30 "$log" >&2
    local advice="Run make again to go on from there."
    [ "$route" != conda ] || advice+=" On Debian, STACK_FROM=source builds a stack without conda-forge."
    fail "" "The build stopped in the stage \"$stage\". Its whole log is $log" "$advice"
}

prefix=$(realpath -m "${1:?Name the folder to build in, or run make setup.}")
checkout=$(realpath "$(dirname "$0")/..")
route=${STACK_FROM:-source}
cuda=
[ "${CUDA:-}" != 1 ] || cuda=yes
case $route in
conda)
    [[ ! $cuda ]] || fail "The stack for CUDA is built from source. Leave out STACK_FROM=conda or CUDA=1."
    stages=(conda h5py firedrake)
    duration="four minutes"
    ;;
source)
    "$(find_python)" -c "$recent_python" || fail "$(find_python) must be Python 3.11 or newer."
    stages=(system wheels petsc bindings firedrake)
    duration="a quarter of an hour"
    [[ ! $cuda ]] || duration="half an hour"
    ;;
*) fail "STACK_FROM must be conda or source, not \"$route\"." ;;
esac
[[ $prefix != *[[:space:]]* ]] || fail "The stack cannot be built in \"$prefix\". Choose a path without spaces."
mkdir -p "$prefix"
cd "$prefix"
# These would reach into the build from a calling make or from another installation.
unset MAKEFLAGS MAKELEVEL MFLAGS PETSC_DIR PETSC_ARCH PYTHONPATH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

exec 9>lock
if ! flock --nonblock 9; then
    echo "Waiting for another build in $prefix"
    flock 9
fi
check_route
settle_cuda

for index in "${!stages[@]}"; do
    stage=${stages[index]}
    [ ! -e "$stage.done" ] || continue
    [ -n "${log:-}" ] || echo "Building the stack in $prefix. This takes about $duration, once."
    echo "[$((index + 1))/${#stages[@]}] ${summary[$stage]}"
    [ "$stage" != system ] || find_permission
    [ "$stage" != conda ] || find_manager
    log=$prefix/$stage.log
    : >"$log"
    show_progress 9>&- &
    progress=$!
    trap report_failure EXIT
    trap 'trap - EXIT; stop_progress; exit 130' INT
    ("stage_$stage") >>"$log" 2>&1 </dev/null
    trap - EXIT
    stop_progress
    touch "$stage.done"
done
[ -z "${log:-}" ] || echo "The stack is ready."
