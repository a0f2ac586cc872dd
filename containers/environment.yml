# From the top of the checkout:
#   conda env create -f containers/environment.yml
#   conda activate dolfinx-ddvs
#   pip install --no-deps .
name: dolfinx-ddvs
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - fenics-dolfinx=0.11
  - petsc4py>=3.23.5
  - petsc=*=*real*  # or *complex*
  - mpich
  - numpy>=1.26
  - scipy>=1.15
  - threadpoolctl>=3.1
  - tqdm>=4.66
  # The "plot" extra
  - imageio>=2.34
  - imageio-ffmpeg>=0.5
  - matplotlib>=3.8
  - pillow>=10
  - pyvista>=0.47
  - vtk>=9.4.2
  # The "fmu" extra
  - fmpy
  # The thermal block demo
  - python-gmsh
