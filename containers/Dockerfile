# From the top of the checkout:
#   docker build -f containers/Dockerfile -t dolfinx-ddvs .
#   docker run --rm -v "$PWD/out:/root/out" dolfinx-ddvs
FROM dolfinx/dolfinx:v0.11.0

# EGL and Mesa draw pictures with no display. Ubuntu withdraws superseded versions, so pins break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libegl1 libgl1 libgl1-mesa-dri libxrender1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/dolfinx-ddvs/
COPY dolfinx_ddvs /src/dolfinx-ddvs/dolfinx_ddvs
# No "real" or "complex" extra: the image has both builds of DOLFINx, and gmsh.
RUN python3 -m pip install --no-cache-dir "/src/dolfinx-ddvs[plot,fmu]"

WORKDIR /root
COPY demos demos
CMD ["python3", "demos/demo_heat.py"]
