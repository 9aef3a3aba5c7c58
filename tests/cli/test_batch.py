import csv
import json
import operator
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt import InputError, MotionModel
from itk_regopt.cli import main
from itk_regopt.cohort import batch as batch_module
from itk_regopt.cohort.manifest import read_manifest
from itk_regopt.cohort.pools import WorkerLost, on_cluster, on_processes
from itk_regopt.io.images import write_image
from itk_regopt.io.points import write_points
from itk_regopt.phantoms.scenes import breathing_phantom

PHANTOM = breathing_phantom((48, 48), 4)
QUICK = ["--set", "MaximumNumberOfIterations=20", "--set", "NumberOfResolutions=2"]
QUICK += ["--set", "NumberOfSpatialSamples=2000"]
MANIFEST = """case,fixed,moving,fixed_landmarks,moving_landmarks,frames,landmarks,cyclic,set
=pair/ü,in put/f0.mha,in put\\f10.mha,in put/p0.txt,in put/p10.txt
lost,in put/f0.mha,nowhere.mha
series,,,,,in put/f*.mha,in put/p*.txt,yes,NumberOfAlternations=0
"""


@pytest.fixture
def manifest(tmp_path):
    for frame in range(4):
        write_image(PHANTOM.series[frame], tmp_path / "in put" / f"f{5 * frame}.mha")
        write_points(PHANTOM.landmarks[frame], tmp_path / "in put" / f"p{5 * frame}.txt")
    (tmp_path / "m.csv").write_text(MANIFEST, "utf-8")
    return tmp_path / "m.csv"


@pytest.fixture
def ran(monkeypatch):
    """Runs the jobs in this process, which is quick, and lists their names."""
    names = []

    def here(work, jobs, workers, threads):
        names[:] = [job.case.name for job in jobs]
        yield from ((job, work(job, threads)) for job in jobs)

    monkeypatch.setattr(batch_module, "on_processes", here)
    return names


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None}
    scheduler = {"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", scheduler_kwargs=scheduler, **quiet
    ) as made:
        yield made.scheduler_address


def batch(manifest, *words):
    out = manifest.parent / "out"
    code = main(["batch", str(manifest), "-out", str(out), *QUICK, *words])
    with open(out / "summary.csv", encoding="utf-8") as file:
        return code, list(csv.DictReader(file))


def test_a_bad_case_loses_no_other(manifest):
    code, (pair, lost, series) = batch(manifest, "--workers", "1")
    assert (code, pair["state"], lost["state"], series["state"]) == (1, "done", "failed", "done")
    assert "nowhere.mha" in lost["error"]
    assert (pair["case"], pair["folder"]) == ("'=pair/ü", "cases/_pair_ü")
    for row in (pair, series):
        assert float(row["landmark_error_mm"]) < float(row["landmark_error_before_mm"]) / 2
    out, (start, *goals) = manifest.parent / "out", PHANTOM.landmarks
    assert (out / pair["folder"] / "transform.tfm").is_file()
    model = MotionModel.load(out / series["folder"] / "motion.npz")
    errors = [model.map_points(start, 0, t) - goal for t, goal in enumerate(goals, 1)]
    assert model.cyclic
    assert float(series["landmark_error_mm"]) == pytest.approx(
        np.linalg.norm(errors, axis=2).mean(), 1e-3
    )


def test_a_second_run_does_only_what_is_missing_or_changed(manifest, ran, capsys):
    home = manifest.parent / "out" / "cases"
    first = batch(manifest)[1]
    assert batch(manifest)[1][::2] == first[::2]
    assert ran == ["lost"]
    manifest.write_text(MANIFEST.replace("lost,in put/f0.mha,nowhere.mha\n", ""), "utf-8")
    os.utime(manifest.parent / "in put" / "f5.mha", (0, 0))
    assert (batch(manifest)[0], ran) == (0, ["series"])
    (home / "_pair_ü" / "result.nii.gz").unlink()
    assert (batch(manifest)[0], ran) == (0, ["=pair/ü"])
    (home / "series" / "case.json").write_text('{"format_ver')
    assert (batch(manifest)[0], ran) == (0, ["series"])
    (home / "series" / "report.html").write_text("of an earlier result")
    assert (batch(manifest, "--seed", "3")[0], ran) == (0, ["=pair/ü", "series"])
    assert not (home / "series" / "report.html").exists()
    record = json.loads((home / "series" / "case.json").read_text())
    (home / "series" / "case.json").write_text(json.dumps(record | {"format_version": 3}))
    assert batch(manifest)[0] == 2
    assert "format version 3" in capsys.readouterr().err


def test_a_report_is_added_when_asked_for(manifest, ran):
    manifest.write_text("fixed,moving,preset\nin put/f0.mha,in put/f10.mha,ascg-affine")
    batch(manifest)
    assert batch(manifest, "--report")[0] == 0
    assert "f10.mha" in (manifest.parent / "out/cases/case-1/report.html").read_text("utf-8")


def test_an_input_is_never_overwritten(tmp_path, capsys):
    image = tmp_path / "cases" / "a" / "result.nii.gz"
    write_image(PHANTOM.series[0], image)
    for name, row in (("summary.csv", "a,x,y"), ("m.csv", f"a,{image},{image}")):
        (tmp_path / name).write_text(f"case,fixed,moving\n{row}")
        assert main(["batch", str(tmp_path / name), "-out", str(tmp_path)]) == 2
        assert "would overwrite" in capsys.readouterr().err


def test_a_killed_process_loses_no_other_job():
    jobs = [str, os._exit, float, hex]
    outcomes = dict(on_processes(operator.call, jobs, workers=2, threads=14))
    assert isinstance(outcomes.pop(os._exit), WorkerLost)
    assert outcomes == {str: "7", float: 7.0, hex: "0x7"}


def test_a_killed_dask_worker_loses_no_other_job(cluster):
    outcomes = dict(on_cluster(operator.call, [str, os._exit, hex], cluster, None))
    assert isinstance(outcomes.pop(os._exit), WorkerLost)
    assert outcomes == {str: "2", hex: "0x2"}


def test_a_cluster_runs_the_cases(manifest, cluster):
    code, rows = batch(manifest, "--scheduler", cluster, "--threads", "1")
    assert (code, [row["state"] for row in rows]) == (1, ["done", "failed", "done"])
    assert float(rows[0]["landmark_error_mm"]) < float(rows[0]["landmark_error_before_mm"]) / 2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Case,Fixed,Moving,Fixed mask\r\nJosé,a b.mha,b,m\r\n", "utf-8-sig"),
        (
            "Our cohort, 2024\n\nID;fixed;moving;fixed_mask;Notes\n;;;;\nJosé;a b.mha;b;m;1,5\n",
            "cp1252",
        ),
        ("name\tfixed\tmoving\tfixed-mask\t\rJosé \t a b.mha\tb\tm\t\r", "utf-16"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*code page")
def test_manifests_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "m.csv").write_bytes(text.encode(encoding))
    (case,) = read_manifest(tmp_path / "m.csv")
    assert (case.name, case.cells) == (
        "José",
        {"fixed": "a b.mha", "moving": "b", "fixed_mask": "m"},
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.mha,b.mha", "needs a header"),
        ("fixed,moving", "lists no cases"),
        ("fixed,moving,fixed_msk\na,b,c", "Did you mean 'fixed_mask'"),
        ("id,case,frames\na,b,c", "two columns"),
        ("case,frames\nA,x\na,y", "lines 2 and 3"),
        ("fixed,moving\na,b,c", "no heading"),
        ("fixed,moving\na,", "lacks images"),
        ("fixed,moving,mask\na,b,c", "no use for mask"),
        ("fixed,moving,cyclic\na,b,perhaps", "yes or no"),
    ],
)
def test_faults_of_a_manifest_are_named(tmp_path, text, cause):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_manifest(tmp_path / "m.csv")[0].check()


def test_a_column_of_the_users_own_gets_a_warning(tmp_path):
    (tmp_path / "m.csv").write_text("frames,Age\nscan.nii,63")
    with pytest.warns(UserWarning, match="'Age'. It has no effect"):
        assert read_manifest(tmp_path / "m.csv")[0].cells == {"frames": "scan.nii"}


@pytest.mark.parametrize(
    ("name", "page"),
    [("Müller", "cp1252"), ("Łódź", "cp1250"), ("Пациент", "cp1251"), ("表ポ肺", "cp932")],
)
def test_the_files_that_exist_show_a_manifests_code_page(tmp_path, name, page, recwarn):
    (tmp_path / "m.csv").write_bytes(f"case;frames\n{name};{name}.nii\n".encode(page))
    with pytest.warns(UserWarning, match="save the file as UTF-8"):
        read_manifest(tmp_path / "m.csv")
    (tmp_path / f"{name}.nii").touch()
    (case,) = read_manifest(tmp_path / "m.csv")
    assert (case.name, case.file("frames")) == (name, tmp_path / f"{name}.nii")
    assert not recwarn


@given(
    st.lists(st.tuples(*[st.text("aé肺 ,;'\"1.-", min_size=1).map("x{}x".format)] * 2), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_that_a_spreadsheet_writes_reads_back(
    tmp_path_factory, rows, mark, encoding, ending
):
    path = tmp_path_factory.mktemp("manifest") / "m.csv"
    with open(path, "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=mark, lineterminator=ending).writerows(
            [("fixed", "moving"), *rows]
        )
    assert [tuple(case.cells.values()) for case in read_manifest(path)] == rows
