"""What all formats share: users' names, refusals, atomic writing, and no need of FEniCSx."""

import re
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import dolfinx_ddvs as ddvs
from cases import kinds
from cases.simulators import ngspice, simulate
from dolfinx_ddvs.export.names import distinct, identifier, one_line
from tests.export.clients import needs_ngspice
from tests.export.parts import SAVED, stack

SUFFIXES = [".mat", ".cir", ".fmu"]
PARAMETER = 'k "1" */ <%s> #r1# \\??/'
INPUTS = ["gnd", "1", "功率\n.end"]
OUTPUTS = [
    "T",
    "t",
    "a b",
    "a_b",
    "a\nb",
    "a\tb",
    "Δϑ <&'>",
    "time",
    "x1",
    "gnd",
    "value",
    "0",
    "\x00😀",
]


@pytest.fixture(scope="module")
def odd():
    """Output j is j + 1 times the heat of an insulated body, which gains 1 + sum((k + 1) w_k)."""
    s = kinds.square(2)
    a = s.parameter(PARAMETER, 1, 2) * s.diffusion * s.dx
    source = 1 + sum((k + 1) * s.input(name) for k, name in enumerate(INPUTS))
    outputs = {name: s.load(j + 1.0) * s.dx for j, name in enumerate(OUTPUTS)}
    return ddvs.reduce(s.case(a, s.load(source) * s.dx, outputs=outputs).problem())


GAINED = (1 + 1 * 10 + 2 * 100 + 3 * 1000) * np.arange(1, len(OUTPUTS) + 1)
"""By t = 1, under the inputs 10, 100 and 1000."""


def test_a_mat_file_keeps_names_as_they_are(odd, tmp_path):
    odd.export(tmp_path / "odd.MAT", {PARAMETER: 1.5})
    file = io.loadmat(tmp_path / "odd.MAT", simplify_cells=True)
    assert list(file["inputs"]) == [*INPUTS, "1_2"] and list(file["outputs"]) == OUTPUTS


@needs_ngspice
def test_names_neither_break_a_netlist_nor_join_its_pins(odd, tmp_path):
    odd.export(tmp_path / "2 étages.cir", {PARAMETER: 1.5})
    text = (tmp_path / "2 étages.cir").read_text("ascii")
    assert re.findall(r"^\.\w+", text, re.MULTILINE) == [".subckt", ".ic", ".ends"]
    path = (tmp_path / "2 étages.cir").rename(tmp_path / "odd.cir")
    _, found = ngspice(path, ["10", "100", "1000"], len(OUTPUTS), 1, name="model_2_etages")
    np.testing.assert_allclose(found[:, -1], GAINED, rtol=1e-4)


def test_names_stay_text_in_an_fmu(odd, tmp_path):
    path = tmp_path / "2 <étages>.fmu"
    odd.export(path, dict(zip(INPUTS, (10, 100, 1000), strict=True)))
    assert validate_fmu(str(path)) == []
    variables = fmpy.read_model_description(str(path)).modelVariables
    names = [v.name for v in variables if v.causality != "local"]
    assert names[:4] == [PARAMETER, "gnd", "1", "功率_.end"]
    kept = [
        "T",
        "t",
        "a b",
        "a_b",
        "a_b_2",
        "a_b_3",
        "Δϑ <&'>",
        "time_2",
        "x1",
        "gnd_2",
        "value",
        "0",
        "_😀",
    ]
    assert names[4:] == kept and variables[8].description == r"The model's 'a\nb'"
    logged = []
    result = simulate(
        path, "CoSimulation", {PARAMETER: 2.01}, logger=lambda *a: logged.append(a[-1])
    )
    np.testing.assert_allclose([result[name][-1] for name in kept], GAINED, rtol=1e-4)
    assert logged[0].decode().startswith(PARAMETER.replace("#", "##") + " = 2.01 is outside")


@given(st.lists(st.text("aA_2 \né0", max_size=4), max_size=8))
def test_any_names_are_told_apart(names):
    pins = distinct(names, lambda name: identifier(name, "pin"), ["a_2"], str.lower)
    assert len({*map(str.lower, pins), "a_2"}) == len(names) + 1
    assert all(re.fullmatch(r"[A-Za-z]\w*", pin, re.ASCII) for pin in pins)
    labels = distinct(names, one_line)
    assert len(set(labels)) == len(names)
    assert {name for name in names if name and "\n" not in name} <= set(labels)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_refusal_leaves_an_earlier_file_whole(suffix, tmp_path):
    path = tmp_path / f"part{suffix}"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="Fourier sum"):
        ddvs.load(SAVED / "ftvs.ddvs").export(path)
    with pytest.raises(ValueError, match="unknown name 'hh'"):
        stack().model.export(path, {"k": 2, "hh": 300})
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_bad_arguments_are_refused_by_name(tmp_path):
    model = stack().model
    with pytest.raises(ValueError, match=r"one of \.mat, \.cir, \.fmu"):
        model.export(tmp_path / "part.sp")
    with pytest.raises(ValueError, match=r"missing values for \['k', 'h'\]"):
        model.export(tmp_path / "part.cir")
    with pytest.raises(ValueError, match="only a start value for the input 'flux'"):
        model.export(tmp_path / "part.fmu", {"flux": ([0, 1000], [0, 1])})
    with pytest.raises(TypeError, match="as a dict does"):
        model.export(tmp_path / "part.fmu", [2.0, 300.0])
    assert not list(tmp_path.iterdir())


def test_a_missing_tool_is_named(tmp_path, monkeypatch):
    path, model = tmp_path / "part.fmu", stack().model
    path.write_text("earlier")
    monkeypatch.setenv("CFLAGS", "--no-such-option")
    with pytest.raises(RuntimeError, match=r"(?s)could not build.*no-such-option"):
        model.export(path)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="C compiler, but CC names 'no-such-compiler'"):
        model.export(path)
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError, match="C compiler, but none of cc"):
        model.export(path)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(ImportError, match="'fmu' extra"):
        model.export(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_a_saved_model_is_exported_with_no_fenics(tmp_path):
    part = stack()
    part.model.save(tmp_path / "part.ddvs", fields=False)
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py"]))
import dolfinx_ddvs as ddvs
model = ddvs.load(sys.argv[1] + ".ddvs")
assert isinstance(model.state_space({part.values}), ddvs.StateSpace)
for suffix in {SUFFIXES}:
    model.export(sys.argv[1] + suffix, {part.values}, outputs=["top"])
"""
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "part"], check=True, cwd=SAVED.parents[2]
    )
    part.model.export(tmp_path / "here" / "part.cir", part.values, outputs=["top"])
    assert (tmp_path / "part.cir").read_text() == (tmp_path / "here" / "part.cir").read_text()
    assert io.loadmat(tmp_path / "part.mat")["C"].shape[0] == 1
    assert zipfile.is_zipfile(tmp_path / "part.fmu")
