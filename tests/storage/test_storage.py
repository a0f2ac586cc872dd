"""Models survive saving, pickling and later releases; damaged files are refused."""

import copy
import dataclasses
import hashlib
import importlib.metadata
import io
import json
import multiprocessing
import operator
import os
import pickle
import re
import signal
import subprocess
import sys
import tomllib
import tracemalloc
import typing
import venv
import zipfile
from pathlib import Path

from mpi4py import MPI

import joblib
import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples, parts
from dolfinx_ddvs.storage import archive, records
from dolfinx_ddvs.storage.kinds import KINDS
from dolfinx_ddvs.symbolic.expressions import TIME, Expr
from tests.saved import make

ROOT = Path(__file__).parents[2]
KEPT = sorted((ROOT / "tests" / "saved").glob("version*/*.ddvs"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("modèles à garder")


@pytest.fixture(scope="module")
def models(folder):
    return {name: make.make(name, folder) for name in make.KINDS}


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, *[make.CELLS] * 2), ("P", 1))


@pytest.fixture
def path(models, folder, tmp_path):
    """A copy of a file, to do harm to."""
    (tmp_path / "model.ddvs").write_bytes((folder / "decomposed.ddvs").read_bytes())
    return tmp_path / "model.ddvs"


def expected_of(path):
    return json.loads(path.with_suffix(".json").read_text())


def check(model, expected, V=None, tolerance=1e-10):
    solution, times = model.solve(expected["values"]), expected["times"]
    found = {"heat": solution.output("heat", times)}
    if V is not None:
        order = np.lexsort(V.tabulate_dof_coordinates().round(9).T)
        found["field"] = solution.at(times and times[-2]).x.array[order]
    for name, values in found.items():
        assert abs(values - np.array(expected[name])).max() <= tolerance * np.max(
            np.abs(expected[name])
        )
    assert model.certified == expected["certified"]
    return solution


@pytest.mark.parametrize("name", make.KINDS)
def test_every_kind_of_model_comes_back(name, models, folder, V):
    expected = expected_of(folder / f"{name}.ddvs")
    for space in (None, V):
        loaded = ddvs.load(str(folder / f"{name}.ddvs"), space)
        solution = check(loaded, expected, space)
        assert str(loaded) == str(models[name])
        if expected["estimate"] is not None:
            assert solution.error_estimate() == pytest.approx(expected["estimate"], rel=1e-6)
    check(pickle.loads(pickle.dumps(models[name])), expected)
    check(copy.deepcopy(loaded), expected, V)


@pytest.mark.parametrize("kept", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_files_of_earlier_releases_open(kept, V):
    # Integration in time and the estimate may improve; the model's answers may not move.
    expected = expected_of(kept)
    solution = check(ddvs.load(kept, V), expected, V, tolerance=1e-6)
    if expected["estimate"] is not None:
        assert solution.error_estimate() == pytest.approx(expected["estimate"], rel=0.2)


@pytest.mark.parametrize("version", ["version1", "version2"])
def test_past_its_window_an_earlier_model_is_right_or_refuses(version, V):
    folder, values = Path(make.__file__).parent / version, {"k": 10.0}
    model = ddvs.load(folder / "certified.ddvs")
    case = examples.disc(make.CELLS)
    case.t_end = None
    rest = case.problem().solve(values).output("heat")
    if version == "version2":  # which checked this model's rest state
        stepper, space = model.stepper(values), model.state_space(values)
        stepper.step(1e3)
        assert stepper.output("heat") == pytest.approx(rest, rel=1e-3)
        gain = space.D - space.C @ np.linalg.solve(space.A, space.B)
        assert gain[0, 0] == pytest.approx(rest, rel=1e-3)
        model, values = ddvs.load(folder / "nonlinear.ddvs"), {"b": 1.0}
    else:
        with pytest.raises(ddvs.ToleranceError, match="an earlier release made it"):
            model.state_space(values)
    with pytest.raises(ddvs.ToleranceError, match="with t_end = 2 or more"):
        model.stepper(values).step(2.0)


def test_a_model_on_a_submesh_comes_back(tmp_path):
    case, values = parts.package(12.0, watts=5.0), {"h0": 30, "h1": 5, "h2": 400}
    values |= dict.fromkeys(case.inputs, 2.0)
    model = ddvs.reduce(case.problem(), 0.1)
    model.save(tmp_path / "package.ddvs")
    loaded = ddvs.load(tmp_path / "package.ddvs", parts.package(12.0).V)
    fields = (each.solve(values).at(10.0).x.array.copy() for each in (loaded, model))
    assert np.array_equal(*fields)


def test_a_file_of_each_kind_is_kept_for_this_version():
    current = {path.stem for path in KEPT if path.parent.name == f"version{archive.VERSION}"}
    assert current == set(make.KINDS), "run python -m tests.saved.make"


def test_every_class_that_a_model_can_hold_has_a_kind():
    def classes(hint):
        yield hint
        for each in typing.get_args(hint):
            yield from classes(each)

    hints = [hint for kind in KINDS.values() for hint in records.field_types(kind).values()]
    held = {each for hint in hints for each in classes(hint) if dataclasses.is_dataclass(each)}
    assert all(any(issubclass(kind, each) for kind in KINDS.values()) for each in held)


def test_deep_expressions_are_encoded_without_recursion():
    deep = TIME
    for _ in range(5000):
        deep = Expr("add", (deep, deep))
    listed, _ = records.encode(deep, "")
    assert len(listed) == 5001
    assert hash(records.decode(json.loads(json.dumps(listed)), dict().get, Expr)) == hash(deep)


def test_the_file_is_plain_and_reproducible(path, V):
    with np.load(path, allow_pickle=False) as contents:
        names = json.loads(contents["model.json"])["arrays"]
        assert all(contents[name].dtype.kind in "biufc" for name in names)
    model = ddvs.load(path, V)
    model.save(path)
    model.save(path.with_name("again"))
    assert path.read_bytes() == path.with_name("again").read_bytes()


def test_loading_without_a_space_reads_no_field(path, monkeypatch):
    read, array = [], archive.ArchiveReader.array
    monkeypatch.setattr(
        archive.ArchiveReader, "array", lambda self, x: read.append(x) or array(self, x)
    )
    with pytest.raises(ValueError, match=r"load\(path, V\)"):
        (model := ddvs.load(path)).solve(dict.fromkeys(model.parameters, 1.0)).at(0.5)
    assert read and all(name.startswith("model/") for name in read)


def test_fields_are_never_lost_in_silence(path, models, V):
    whole, other = path.read_bytes(), path.with_name("other")
    loaded = pickle.loads(pickle.dumps(ddvs.load(path)))
    loaded.save(path)
    loaded.save(other)
    assert path.read_bytes() == other.read_bytes() == whole

    models["steady"].save(other)
    for bare in (loaded, pickle.loads(pickle.dumps(models["decomposed"]))):
        with pytest.raises(ValueError, match="no fields to save"):
            bare.save(path)
        assert path.read_bytes() == whole
        with pytest.warns(UserWarning, match="no fields"):
            bare.save(path.with_name(f"new {id(bare)}"))
    models["decomposed"].save(path, fields=False)
    ddvs.load(path).save(path)
    with pytest.raises(ddvs.ModelFileError, match="without its fields"):
        ddvs.load(path, V)


def test_pickles_carry_no_caches(path):
    model = ddvs.load(path)
    before = pickle.dumps(model)
    model.solve(dict.fromkeys(model.parameters, 1.0)).error_estimate()
    model.sweep(model.sample(3)).output("heat", np.linspace(0, 1, 50))
    assert pickle.dumps(model) == before


def test_models_go_to_workers(models, folder):
    model, expected = models["advection"], expected_of(folder / "advection.ddvs")
    solve = operator.methodcaller("solve", expected["values"])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        solutions = pool.map(solve, [model])
    solutions += joblib.Parallel(2)([joblib.delayed(model.solve)(expected["values"])])
    for solution in solutions:
        assert np.allclose(solution.output("heat", expected["times"]), expected["heat"])


def test_models_work_with_the_base_install_alone(models, folder, tmp_path):
    """A new environment that holds links to the package and its required distributions."""
    venv.create(tmp_path, symlinks=True)
    packages = next(tmp_path.glob("lib/python*/site-packages"))
    (packages / "dolfinx_ddvs").symlink_to(Path(ddvs.__file__).parent)
    for needed in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        installed = importlib.metadata.distribution(re.match(r"[\w-]+", needed)[0])
        for top in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            (packages / top).symlink_to(installed.locate_file(top))
    script = """
import importlib.util, json, pathlib, pickle, sys
import numpy as np
import dolfinx_ddvs as ddvs
assert not any(map(importlib.util.find_spec, ["dolfinx", "ufl", "basix", "mpi4py", "petsc4py"]))
for path in pathlib.Path(sys.argv[1]).glob("*.ddvs"):
    model, expected = ddvs.load(path), json.loads(path.with_suffix(".json").read_text())
    model.save("copy")
    model = pickle.loads(pickle.dumps(ddvs.load("copy")))
    values, times = expected["values"], expected["times"]
    assert np.allclose(model.solve(values).output("heat", times), expected["heat"])
    assert np.isfinite(model.sweep(values | model.sample(5)).output("heat", times)).all()
    if expected["estimate"] is not None:
        assert np.isclose(model.solve(values).error_estimate(), expected["estimate"])
    print(path.stem)
"""
    command = [tmp_path / "bin" / "python", "-I", "-c", script, folder]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) == set(make.KINDS)


@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_killed_process_leaves_the_earlier_file(path, folder, killed):
    script = f"""
import resource, signal, sys
import dolfinx_ddvs as ddvs
model = ddvs.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_DFL if {killed} else signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
model.save(sys.argv[2])
"""
    before = path.read_bytes()
    command = [sys.executable, "-B", "-c", script, folder / "certified.ddvs", path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert path.read_bytes() == before
    if killed:
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert done.stderr.splitlines()[-1].startswith("OSError")
        assert list(path.parent.iterdir()) == [path]


def test_links_permissions_and_bad_arguments(path, models, V):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o640)
    models["steady"].save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert "steady" in str(ddvs.load(path))
    with pytest.raises(ValueError, match="folder"):
        models["steady"].save(path.parent)
    with pytest.raises(FileNotFoundError):
        ddvs.load(path.with_name("absent"))
    with pytest.raises(TypeError, match="string or a path"):
        ddvs.load(V)
    with pytest.raises(TypeError, match="FunctionSpace"):
        ddvs.load(path, V.mesh)


def test_a_mutated_file_is_refused_or_unharmed(path, folder, V):
    random, whole = np.random.default_rng(0), path.read_bytes()
    headers = [found.start() for found in re.finditer(b"PK[\1\3\5]", whole)]
    refused = 0
    for trial in range(300):
        data, length = bytearray(whole), int(random.choice([1, 4, 200]))
        at = (
            random.integers(len(data))
            if trial % 2
            else random.choice(headers) + random.integers(22)
        )
        match trial % 5:
            case 0:
                del data[at:]
            case 1:
                data[at] ^= 1 << random.integers(8)
            case 2:
                data[at : at + length] = random.bytes(length)
            case 3:
                data[at : at + length] = b"\xff" * length
            case 4:
                del data[at : at + length]
        path.write_bytes(data)
        try:
            model = ddvs.load(path, V)
        except ddvs.ModelFileError as error:
            assert str(path) in str(error)
            refused += 1
        else:  # a date in a header, say
            check(model, expected_of(folder / "decomposed.ddvs"), V)
    assert refused > 200


def rewrite(path, change, seal=True, compression=zipfile.ZIP_STORED):
    """Apply ``change(manifest, members)``; ``seal`` makes the checksums match again."""
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    manifest = json.loads(members.pop("model.json"))
    change(manifest, members)
    if seal:
        del manifest["sha256"]
        manifest["arrays"] = {k[:-4]: hashlib.sha256(v).hexdigest() for k, v in members.items()}
        manifest["sha256"] = archive.checksum(manifest)
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in (members | {"model.json": json.dumps(manifest)}).items():
            file.writestr(name, data)


def put(kind, **fields):
    def change(manifest, members):
        next(x for x in manifest["model"] if x["kind"] == kind)["fields"].update(fields)

    return change


def header(descr, shape, payload=b""):
    def change(manifest, members):
        stream = io.BytesIO()
        described = {"descr": descr, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, described)
        members["model/0.npy"] = stream.getvalue() + payload

    return change


def stray_indices(manifest, members):
    matrix = next(x for x in manifest["model"] if x["kind"] == "sparse terms")["fields"]["values"]
    matrix["shape"][0] = 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda m, _: m.update(version=99), {"seal": False}, "version 99.*Upgrade"),
        (lambda m, _: m.update(version=99), {"compression": zipfile.ZIP_DEFLATED}, "Upgrade"),
        (lambda m, _: m.update(format="other"), {}, "its format is 'other'"),
        (lambda m, _: m["model"][0].update(kind="os.system"), {}, "kind 'os.system'.*newer"),
        (lambda m, _: m["model"].pop(), {}, "in the wrong place"),
        (put("range", high=99.0), {"seal": False}, "manifest fails its checksum"),
        (header("<f8", (1,), bytes(8)), {"seal": False}, "model/0 fails its checksum"),
        (put("range", colour=1), {}, "field 'colour'.*newer"),
        (put("range", high="1"), {}, "the high of a range is a str"),
        (put("model", engine={"record": 0}), {}, "the rom of a model"),
        (put("model", engine={"record": 10**6}), {}, "not a value"),
        (put("expr", op="eval"), {}, "operation 'eval'"),
        (put("expr", op="add"), {}, "0 arguments"),
        (stray_indices, {}, "indices"),
        (header("<f8", (10**6, 10**6)), {}, "size that it states"),
        (header("|O", (1,), pickle.dumps(os.getpid)), {}, "does not hold numbers"),
        (header("<f8", (2**22,), bytes(2**25)), {"compression": zipfile.ZIP_DEFLATED}, "larger"),
    ],
)
def test_an_edited_file_is_refused_before_memory_is_taken(path, change, options, message):
    rewrite(path, change, **options)
    tracemalloc.start()
    try:
        with pytest.raises(ddvs.ModelFileError, match=message):
            ddvs.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_foreign_files_are_refused(path):
    arrays = io.BytesIO()
    np.savez(arrays, a=np.ones(3))
    for data in (b"", b"some text", pickle.dumps({"a": 1}), arrays.getvalue()):
        path.write_bytes(data)
        with pytest.raises(ddvs.ModelFileError, match="not a dolfinx_ddvs model"):
            ddvs.load(path)
