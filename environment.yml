# From the top of the checkout:
#   conda env create -f environment.yml && conda activate fem-fit && pip install --no-deps .
name: fem-fit
channels:
  - conda-forge
  - nodefaults
dependencies:
  # DOLFINx, at the versions that the tests run with. `make install` reads this part.
  - python=3.12
  - fenics-dolfinx=0.11.0
  - petsc=3.25.4=real_*
  - mpich=5.0.1
  - mpi4py=4.1.2
  - numpy=2.5.4
  # Unasked, the solver takes BLIS with the reference LAPACK, which is slow on small matrices.
  - libblas=*=*openblas
  # The rest is for conda alone: `make install` takes what it needs of it from PyPI.
  - pip
  - c-compiler
  # The dependencies in pyproject.toml. From conda, so that they share DOLFINx's HDF5 and MPI.
  - h5py>=3.11
  - matplotlib-base>=3.9
  - netcdf4>=1.7.2
  - numba>=0.60
  - pandas>=2.2.2
  - pyproj>=3.8
  - rich>=13.7
  - scipy>=1.14
  - shapely>=2.1
  - threadpoolctl>=3.5
  - xarray>=2024.6
  # The extras. Drop those that you do not need.
  - laspy>=2.5.4
  - lazrs-python>=0.6
  - openpyxl>=3.1
  - pyarrow>=16
  - pyogrio>=0.12
  - python-gmsh>=4.13
  - pyvista>=0.47
  - rasterio>=1.4.3
  - scikit-learn>=1.6
