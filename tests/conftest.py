from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from jlann.evaluation.corpora import read_images

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def images():
    """The 10,000 Fashion-MNIST test images, as read-only float32 rows."""
    path = Path(__file__).parents[1] / "datasets" / "fashion-mnist-test-images.gz"
    rows = read_images(path).astype(np.float32)
    rows.flags.writeable = False
    return rows
