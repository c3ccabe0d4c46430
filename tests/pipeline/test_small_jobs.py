import json

import numpy as np
import pytest
import small_jobs
from scenes import distance

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", small_jobs.JOBS)
def test_a_job_gives_its_stored_image_and_settings(name):
    small_jobs.write_inputs()
    image, settings = small_jobs.outcome(name)
    with np.load(small_jobs.FIXTURE) as stored:
        expected, chosen = stored[name], json.loads(str(stored[f"{name} settings"]))
    assert image.shape == expected.shape and distance(image, expected) < 0.01
    assert set(settings["calibration"]) == set(chosen["calibration"])
    for key in small_jobs.SETTINGS:
        is_number = np.asarray(value := chosen.get(key)).dtype.kind == "f"
        assert settings.get(key) == (pytest.approx(value, rel=0.01) if is_number else value), key
