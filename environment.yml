# What `make setup` takes from conda-forge. stack/build.sh reads the list, and then adds h5py and Firedrake from PyPI.
name: firedrake-visco
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  # Firedrake 2026.10 asks for this very release.
  - petsc=3.26.0=real_*
  - petsc4py=3.26.0
  - openmpi=5
  - mpi4py
  - numpy
  - scipy
  # This build has no CUDA, and shares OpenBLAS with PETSc.
  - pytorch=2.13.0=cpu_generic_*
  # Kernels are compiled as a run needs them. With GCC 15 or newer, Firedrake optimizes them less.
  - gcc=14
  - gxx=14
  # These build libsupermesh, h5py and Firedrake.
  - gfortran=14
  - make
  - pkg-config
  # The tests make meshes with Gmsh, whose wheel links to these even without a screen.
  - libgl
  - libglu
  - xorg-libxcursor
  - xorg-libxft
  - xorg-libxinerama
