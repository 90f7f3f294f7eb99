"""Sparse rows act as the same rows do when dense."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.support import KnownNoise, assert_identical, assert_matches, make_filter, raises
from torchsmc import DataError, models
from torchsmc.data.batch import as_batch, count_bytes, merge, refuse_nonfinite, split, take
from torchsmc.data.checksum import checksum

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS|inv)")


def dense_rows(num_rows, width=4, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(size=(num_rows, width)).astype(np.float32)
    return np.where(random.random(values.shape) < 0.3, values, 0)


def halved_and_reversed(x):
    """CSR arrays in which every entry comes twice, and columns fall."""
    csr = sparse.csr_array(x[:, ::-1] / 2)
    return csr.data.repeat(2), x.shape[1] - 1 - csr.indices.repeat(2), 2 * csr.indptr


FORMS = [
    sparse.csr_matrix,
    sparse.csc_array,
    sparse.coo_array,
    sparse.lil_matrix,
    lambda x: sparse.csr_array(halved_and_reversed(x), x.shape),
    lambda x: torch.sparse_csr_tensor(*map(torch.tensor, halved_and_reversed(x)[::-1]), x.shape),
    lambda x: torch.tensor(x).to_sparse(),
    lambda x: torch.tensor(x).to_sparse_csc(),
]


@pytest.mark.parametrize("form", FORMS)
@given(st.integers(0, 12), st.slices(12), st.integers(0, 99))
def test_every_operation_agrees_with_dense_rows(form, num_rows, span, seed):
    x = dense_rows(num_rows, seed=seed)
    rows, picks = as_batch(form(x)), np.arange(num_rows)[span]
    assert rows.layout == torch.sparse_csr
    for index in (span, torch.tensor(picks.copy())):
        assert np.array_equal(take(rows, index).to_dense(), x[picks])
    assert all(np.array_equal(joined.to_dense(), x) for joined in merge(split(rows, 5)))
    y = torch.arange(num_rows)
    assert checksum((y, rows, y)) == checksum((y, torch.tensor(x), y))
    assert count_bytes(rows) == 4 * (num_rows + 1) + 8 * np.count_nonzero(x)


def test_bad_entries_are_named():
    x = dense_rows(9)
    x[3:6], x[6, 2] = 0, np.inf
    with raises(DataError, "bad-row", saying="row 6: inf in column 2"):
        refuse_nonfinite(as_batch(sparse.csr_array(x)))
    with raises(DataError, "damaged-matrix"):
        as_batch(sparse.csr_array(([1.0], [7], [0, 1]), (1, 3)))
    with raises(DataError, "sparse-rows"):
        make_filter(models.GaussianMixture(4, 2)).fit(sparse.csr_array(dense_rows(9)))


class OnlySparse(KnownNoise):
    def log_prob(self, theta, batch):
        assert batch[0].layout == torch.sparse_csr
        return super().log_prob(theta, batch)


def test_a_users_model_fits_resumes_and_predicts(tmp_path, device):
    x = dense_rows(5000)
    y = (x @ [1, -1, 2, 0] + np.random.default_rng(1).normal(size=5000)).astype(np.float32)
    rows, model = (sparse.csr_array(x), y), OnlySparse(4).to(device)
    posterior = make_filter(model).fit(rows)
    assert_matches(posterior, model.answer(x, y))

    path = tmp_path / "filter.pt"
    make_filter(model, callbacks=[lambda now: now.num_rows], checkpoint=path).fit(rows)
    assert make_filter(model).load(path).fit(rows).num_rows == 5000
    batches = [(sparse.coo_array(x[:2000]), y[:2000]), (sparse.csr_matrix(x[2000:]), y[2000:])]
    from_batches = make_filter(model).fit(batches)
    assert_matches(from_batches, model.answer(x, y))
    if device.type == "cpu":  # a GPU's sparse products add in no fixed order
        assert_identical(from_batches, posterior)

    predicted = posterior.predict(rows[0]).cpu()
    assert np.allclose(predicted, x @ posterior.mean["beta"].cpu().numpy(), atol=1e-4)
    scores = posterior.log_predictive(rows).cpu()
    assert np.allclose(scores, -((y - predicted.numpy()) ** 2) / 2 - 0.919, atol=0.1)


def test_an_operation_that_torch_lacks_gets_a_hint():
    class Sliced(KnownNoise):
        def log_prob(self, theta, batch):
            return super().log_prob(theta, (batch[0][:, :2], batch[1]))

    with pytest.raises(RuntimeError, match="to_dense"):
        make_filter(Sliced()).fit((sparse.csr_array(dense_rows(9)), np.zeros(9)))
