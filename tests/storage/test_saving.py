"""The files in version_1 were written by release 0.1.0 from simulated data. They must open in every later one."""

import pickle
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, fitted, simulated

import nmar_jax as nj
from nmar_jax.core.distributions.links import LINKS
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed
from nmar_jax.storage.archive import read_archive, write_archive

KEPT = Path(__file__).parent / "version_1"

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@cache
def replicates():
    return nj.load(KEPT / "replicates.nmar")


def through(way, result, tmp_path, keep=False):
    if way != "file":
        return pickle.loads({"pickle": pickle, "cloudpickle": cloudpickle}[way].dumps(result))
    nj.save(result, tmp_path / "result.nmar", keep=keep)
    return nj.load(tmp_path / "result.nmar")


def rewritten(tmp_path, old, new):
    """The kept replicates, as a release would have written them that differed in some text of the record."""
    members = unsealed((KEPT / "replicates.nmar").read_bytes(), needs_seal=True)
    record = members["record"].tobytes().decode()
    assert old in record
    members["record"] = np.frombuffer(record.replace(old, new).encode(), np.uint8)
    (tmp_path / "other.nmar").write_bytes(sealed(members))
    return tmp_path / "other.nmar"


def test_replicates_of_version_1_answer_a_new_question_without_a_refit(monkeypatch):
    monkeypatch.setattr("nmar_jax.inference.replicates.result.refit", None)
    monkeypatch.setattr("nmar_jax.inference.solved_model.searches", None)
    found = nj.load(KEPT / "replicates.nmar")
    assert (found.kind, found.seed, len(found), found.fit.model) == ("rao_wu", 3, 12, CALIBRATION)
    answers = found.mean().estimate, found.mean().se, found.mean("x > 0").se
    np.testing.assert_allclose(answers, [0.9868619074921395, 0.06547817208219235, 0.03851992766060905], rtol=1e-10)
    assert list(found.fit.survey.data["group"].cat.categories) == ["c", "a", "b"]


def test_a_study_and_imputations_of_version_1_open():
    study = nj.load(KEPT / "study.nmar")
    assert study.table.loc[(-0.6, "calibration", "mean"), "rmse"] == pytest.approx(0.06484569251411156, rel=1e-12)
    assert study.tests["rejected"].tolist() == [1, 0]
    mean = nj.load(KEPT / "imputed.nmar").mean()
    np.testing.assert_allclose([mean.estimate, mean.se], [0.8630646692544295, 0.06732193077423886], rtol=1e-10)


@pytest.mark.parametrize("way", ["file", "pickle", "cloudpickle"])
def test_every_kind_of_result_comes_back_with_all_its_digits(way, tmp_path):
    before = replicates()
    after = through(way, before, tmp_path)
    assert after.mean("x > 0") == before.mean("x > 0")
    assert after.fit.diagnostics == before.fit.diagnostics
    assert after.draws.equals(before.draws)
    assert after.fit.tidy().equals(before.fit.tidy())
    study, imputed = nj.load(KEPT / "study.nmar"), nj.load(KEPT / "imputed.nmar")
    assert through(way, study, tmp_path).draws.equals(study.draws)
    again = through(way, imputed, tmp_path, keep=True)
    assert (again.seed, again.mean()) == (imputed.seed, imputed.mean())
    assert again.impute()[-1].equals(imputed.impute()[-1])


def test_a_new_fit_keeps_its_trimming_and_its_known_totals(tmp_path):
    known = {
        "means": {"x": 0.0, "z": 0.0, "group": pd.Series({"a": 0.3, "b": 0.3, "c": 0.4})},
        "population_size": 12_000,
    }
    model = replace(CALIBRATION, auxiliary="x + z + group")
    before = nj.fit(model, nj.Survey(simulated(), "y", weights="w", **known), trim=2)
    after = through("file", before, tmp_path)
    assert before.diagnostics.trimmed > 0
    assert after.weights.equals(before.weights)


def test_a_file_holds_only_the_columns_that_are_used_or_kept(tmp_path):
    frame = simulated()
    frame = frame.set_axis(pd.Index([f"Resident {row}" for row in frame.index], name="who")).assign(street="Elm Row")
    before = fitted(CALIBRATION, frame)
    after = through("file", before, tmp_path)
    assert set(after.survey.data) == {"x", "y", "z", "w"}
    assert not any(text in (tmp_path / "result.nmar").read_bytes() for text in (b"Resident", b"Elm Row"))
    np.testing.assert_array_equal(after.weights, before.weights)
    with pytest.raises(nj.DataError, match="keep="):
        after.mean(by="group")
    kept = through("file", before, tmp_path, keep=["group", "who"])
    pd.testing.assert_frame_equal(kept.survey.data, frame[[c for c in frame if c in ("x", "y", "z", "w", "group")]])
    with pytest.raises(nj.DataError, match="Did you mean 'group'"):
        through("file", before, tmp_path, keep="grup")


def test_a_function_is_asked_for_again_and_checked(tmp_path):
    link, path = nj.custom_link(jax.nn.sigmoid), tmp_path / "fit.nmar"
    before = fitted(replace(CALIBRATION, link=link))
    nj.save(before, path)
    with pytest.raises(nj.NmarError, match=r"functions=\{'link': \.\.\.\}"):
        nj.load(path)
    for given in ({"functions": {"link": link}}, {"model": before.model}):
        assert nj.load(path, **given).weights.equals(before.weights)
    with pytest.raises(nj.NmarError, match="no function of yours as 'lnik'"):
        nj.load(path, functions={"lnik": link})
    with pytest.raises(nj.NmarError, match="had response='x \\+ y'"):
        nj.load(path, model=replace(before.model, response="y"))
    with pytest.raises(nj.NmarError, match="does not give the estimates that were kept"):
        nj.load(path, functions={"link": LINKS["probit"]})
    assert through("cloudpickle", before, tmp_path).weights.equals(before.weights)


def test_a_model_of_your_own_class_is_asked_for_again(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Mine(nj.Calibration):
        pass

    before = nj.fit(Mine(**vars(CALIBRATION)), replicates().fit.survey)
    nj.save(before, tmp_path / "fit.nmar")
    with pytest.raises(nj.NmarError, match="your own class Mine"):
        nj.load(tmp_path / "fit.nmar")
    assert nj.load(tmp_path / "fit.nmar", model=before.model).mean() == before.mean()


def test_a_solution_in_another_basis_is_found_again(tmp_path):
    archive = read_archive(KEPT / "replicates.nmar")
    arrays = [array[:-1] if array.shape == (3,) and array.dtype == float else array for array in archive.arrays]
    write_archive(tmp_path / "other.nmar", archive._replace(arrays=arrays))
    assert nj.load(tmp_path / "other.nmar").mean().estimate == pytest.approx(replicates().mean().estimate, rel=1e-8)


def test_a_release_that_fits_or_draws_otherwise_says_so(tmp_path):
    path = rewritten(tmp_path, '"x + z"', '"x + I(z + 0.1 * x^2)"')
    with pytest.warns(nj.NmarWarning) as caught:
        found = nj.load(path)
    assert "'mean' was 0.9868619" in str(caught[0].message)
    assert "computed again from their seed" in str(caught[1].message)
    assert found.draws.equals(found.fit.bootstrap(12, seed=3).draws)

    with pytest.warns(nj.ReplicateWarning, match="computed again"):
        assert nj.load(rewritten(tmp_path, '"rao_wu", 3', '"rao_wu", 4')).seed == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "newer format 2.*Upgrade"),
        ('"Calibration"', '"Clairvoyance"', "uses Clairvoyance.*Upgrade"),
        ('"Calibration"', '"simulate"', "uses simulate"),
        ('"weighting"', '"penalty"', r"uses Calibration\(penalty=\)"),
        ('"range_index"', '"eval"', "the kind 'eval'"),
        ('"nmar-jax result"', '"other"', "not written by"),
    ],
)
def test_what_this_release_cannot_read_is_named(old, new, message, tmp_path):
    with pytest.raises(nj.DataError, match=message):
        nj.load(rewritten(tmp_path, old, new))


def test_damage_anywhere_is_noticed(tmp_path):
    raw, path = (KEPT / "study.nmar").read_bytes(), tmp_path / "bad.nmar"
    for at in range(0, len(raw), 97):
        for damaged in (raw[:at], raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(nj.DataError, match="damaged or cut short"):
                nj.load(path)


def test_slips_are_refused_and_leave_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept.nmar"
    with pytest.raises(nj.DataError, match="no file"):
        nj.load(path)
    path.write_text(text := simulated(5).to_csv())
    with pytest.raises(nj.DataError, match="not written by"):
        nj.load(path)
    with pytest.raises(nj.NmarError, match="got a str"):
        nj.save(str(path), replicates())
    with pytest.raises(nj.DataError, match="no folder"):
        nj.save(replicates(), tmp_path / "absent" / "fit.nmar")
    with pytest.raises(nj.DataError, match="column 'shape' holds objects"):
        nj.save(fitted(CALIBRATION, simulated().assign(shape=object())), path, keep=True)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(nj.DataError, match="No space"):
        nj.save(replicates(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], text)
