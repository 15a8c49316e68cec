import pytest
import scipy.io


@pytest.fixture
def written(tmp_path):
    def write(variables, **options):
        scipy.io.savemat(tmp_path / "model.mat", variables, **options)
        return tmp_path / "model.mat"

    return write
