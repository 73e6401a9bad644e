import numpy as np
import pytest
from scipy import stats

from simopt.errors import SimoptError
from simopt.testbed.muon import muon_shield
from simopt.testbed.muon.spectra import load_spectrum


@pytest.fixture
def table(tmp_path):
    def write(text, name="muons.csv"):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize(
    ("name", "p", "pt"),
    [
        ("flat", stats.uniform(10, 340), stats.uniform(0, 3)),
        ("physical", stats.lognorm(1.05, 11, 8.4), stats.gamma(2.3, scale=0.19)),
    ],
)
def test_built_in_spectra_follow_their_distributions(name, p, pt):
    muons = load_spectrum(name).draw(5_000, np.random.default_rng(0))
    assert stats.kstest(muons[:, 0], p.cdf).pvalue > 0.01
    assert stats.kstest(muons[:, 0] * np.sin(muons[:, 2]), pt.cdf).pvalue > 0.01
    assert stats.kstest(np.hypot(muons[:, 4], muons[:, 5]), stats.norm(0.03, 0.008).cdf).pvalue > 0.01
    assert abs(muons[:, 3].mean()) < 0.05


def test_strata_resolve_the_rare_fast_muons():
    muons, weights = load_spectrum("physical").stratified(5_000, np.random.default_rng(0))
    assert weights.sum() == pytest.approx(1)
    for p in (20, 300):
        assert weights[muons[:, 0] > p].sum() == pytest.approx(stats.lognorm(1.05, 11, 8.4).sf(p), rel=0.01)
    assert (muons[:, 0] == 400).sum() > 100


def test_a_table_is_drawn_by_weight_and_completed(table):
    spectrum = load_spectrum(table("P,pT,charge,weight\n300,3,1,1\n20,0,-1,3\n999,1,1,0\n5,1,1,0\n"))
    muons = spectrum.draw(4_000, np.random.default_rng(0))
    fast = muons[:, 0] == 300
    assert set(muons[:, 0]) == {20, 300} and fast.mean() == pytest.approx(0.25, abs=0.03)
    assert muons[:, 2] == pytest.approx(np.where(fast, np.arcsin(0.01), 0))
    assert np.array_equal(muons[:, 3], np.where(fast, 1, -1)) and len(set(muons[:, 1])) == 4_000
    muons, weights = spectrum.stratified(1_000, np.random.default_rng(0))
    assert weights @ muons[:, 0] == pytest.approx(90, rel=0.01)


def test_a_table_of_all_seven_inputs_is_used_as_it_is(table):
    problem = muon_shield(spectrum=table("z,y,x,charge,theta,phi,p\n-1,0.2,0.1,-1,0.01,2,80\n"))
    assert problem.inputs.draw(2, np.random.default_rng(0)).tolist() == [[80, 2, 0.01, -1, 0.1, 0.2, -1]] * 2


def test_the_identity_follows_a_tables_content_and_not_its_name(table):
    first, moved, changed = (
        load_spectrum(table(f"p,pt\n{p},1\n", name)).name for p, name in ((50, "a.csv"), (50, "b.csv"), (51, "a.csv"))
    )
    assert first == moved != changed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pt,charge\n1,1\n", "needs the column p"),
        ("p\n50\n", "either pt or theta"),
        ("p,pt,theta\n50,1,0.02\n", "either pt or theta"),
        ("p,pt,wieght\n50,1,1\n", "Did you mean 'weight'"),
        ("p,pt\n", "muons.csv"),
        ("p,pt\n50,fast\n", "muons.csv"),
        ("p,pt\n50,1\n50000,1\n", "muon 2 has p = 50000. Give p in GeV"),
        ("p,pt\n0,0\n", "p = 0"),
        ("p,pt\n5,6\n", "pt outside"),
        ("p,theta\n50,30\n", "radians"),
        ("p,pt,charge\n50,1,13\n", "1 or -1"),
        ("p,pt,z\n50,1,2\n", "absorber's face"),
        ("p,pt,weight\n50,1,-1\n", "weights"),
        ("p,pt,weight\n50,1,0\n", "weights"),
    ],
)
def test_a_wrong_table_is_refused(table, text, message):
    with pytest.raises(SimoptError, match=message):
        muon_shield(spectrum=table(text))


@pytest.mark.parametrize("source", ["physcal", "", ".", 3])
def test_a_spectrum_that_is_no_file_is_refused(source):
    with pytest.raises(SimoptError, match="flat, physical, or the path"):
        muon_shield(spectrum=source)
