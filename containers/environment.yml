# From the top of the checkout:
#   conda env create -f containers/environment.yml
#   conda activate dolfinx-ddvs
# The versions are those with which `make test-conda` passes.
name: dolfinx-ddvs
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - c-compiler
  - fenics-dolfinx=0.11.0
  - dolfinx_mpc=0.11.0
  - petsc=3.25.*=*real*
  - petsc4py=3.25
  - mpich=5.0
  - numpy=2.5
  - scipy=1.18
  - threadpoolctl=3.7
  - tqdm=4.70
  # The "plot" extra
  - imageio=2.38
  - imageio-ffmpeg=0.6
  - matplotlib-base=3.11
  - pillow=12.3
  - pyvista=0.49
  - vtk=9.7
  # The thermal block demo
  - python-gmsh=4.15
  - pip:
      # This checkout. FMPy comes from PyPI, since conda-forge's brings Qt and Jupyter with it.
      - ..[fmu]
