"""Small jobs of every kind. Run as a script, it stores their images and settings as the fixture."""

import contextlib
import io
import json
import os
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np

FIXTURE = Path(__file__).parent / "fixtures" / "small-jobs.npz"
SETTINGS = ("prior", "weight", "eps", "noise", "gain", "center", "converged")
CONE = "--geometry cone --source-distance 100 --detector-distance 50"
JOBS = {
    "picture": "deblur picture.tif --psf gaussian:1.3",
    "signal": "deblur signal.npy --psf gaussian:2",
    "maps": "deblur picture.tif --psf psf.npy --mask mask.npy --background 4 --exposure ramp.npy --prior rdp",
    "gaussian noise": "deblur picture.tif --psf airy:2 --variance 90 --bounds none --prior hessian",
    "faults": "deblur faulty.npy --psf gaussian:1.7 --background auto --prior tv --max-iter 10",
    "photograph": "deblur photo.jpg --psf disc:1.5 --weight 0.01",
    "telescope": "deblur sky.fits --psf moffat:3 --prior tv",
    "hyperstack": "deblur cells.ome.tif --psf auto --na 1.3 --immersion oil --mode confocal --prior tv",
    "channel settings": "deblur cells.ome.tif --psf gaussian:1,1,1 --prior tv,hessian --weight 0.02,0.01",
    "planes": "deblur planes.npy --psf psf.npy --prior huber",
    "tiles": "deblur wide.npy --psf gaussian:1 --weight 0.02 --memory 600KiB --tol 1e-5",
    "no prior": "deblur picture.tif --psf motion:4,30 --prior none --max-iter 5 --calibrate none",
    "emission": "tomo emission.npy --mode emission",
    "factors": "tomo emission.npy --mode emission --factors factors.npy --background 0.5 --prior rdp",
    "exchange": "tomo exchange.h5 --prior tv",
    "slices": "tomo exchange.h5 --slices 1:3 --spacing 0.5 --weight 300",
    "stack": "tomo lines.npy --mode linear --prior hessian",
    "slabs": "tomo lines.npy --mode linear --weight 0.05 --memory 700KiB",
    "binned": "tomo exchange.h5 --bin 2 --prior tv",
    "fan": "tomo fan.npy --mode linear --angles 0:360 --source-distance 100 --detector-distance 50 --prior tv",
    "cone": f"tomo cone.npy {CONE} --flat 20000 --prior tv",
    "cone slices": f"tomo cone.npy {CONE} --flat 20000 --slices 6:10 --weight 300 --calibrate none",
}


def write_inputs():
    """Into the current folder."""
    import h5py
    import tifffile
    from astropy.io import fits
    from PIL import Image
    from scipy import ndimage

    random = np.random.default_rng(0)

    def blobs(*shape, sigma=1.3):
        scene = 20 + 400.0 * (ndimage.gaussian_filter(random.normal(size=shape), 2) > 0.04)
        return ndimage.gaussian_filter(scene, sigma)

    def counts(mean):
        return random.poisson(mean).astype(np.uint16)

    tifffile.imwrite("picture.tif", counts(blobs(32, 36)))
    np.save("signal.npy", counts(blobs(200, sigma=2)))
    np.save("psf.npy", np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1.0]))
    np.save("mask.npy", random.random((32, 36)) > 0.1)
    np.save("ramp.npy", np.tile(np.linspace(1, 2, 36, dtype="f4"), (32, 1)))
    faulty = counts(10 * blobs(40, 40)).clip(max=3900)
    faulty[5::11, 7::13] = 30000
    np.save("faulty.npy", faulty)
    Image.fromarray((counts(blobs(24, 28, 3, sigma=(1, 1, 0))) // 2).astype(np.uint8)).save("photo.jpg", quality=95)
    sky = counts(blobs(28, 28)).astype("f4")
    sky[3, 4] = np.nan
    units = [fits.ImageHDU(sky, name="SCI"), fits.ImageHDU(np.sqrt(np.nan_to_num(sky, nan=1)), name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("sky.fits")
    described = {"axes": "CZYX", "PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    described["Channel"] = {"Name": ["GFP", "RFP"], "EmissionWavelength": [510, 610]}
    cells = counts([blobs(6, 16, 18, sigma=1), blobs(6, 16, 18, sigma=1) / 20])
    tifffile.imwrite("cells.ome.tif", cells, metadata=described)
    np.save("planes.npy", counts(blobs(5, 20, 22, sigma=(0, 1, 1))))
    np.save("wide.npy", counts(blobs(30, 160, sigma=1)))

    turn = np.radians(np.arange(40) * 4.5)[:, None]

    def chords(center):
        def disc(radius, x, y):
            places = np.arange(32) - center - x * np.cos(turn) - y * np.sin(turn)
            return 2 * np.sqrt((radius**2 - places**2).clip(0))

        return disc(10, 1, 0) + disc(3, 4, 2)

    np.save("emission.npy", counts(4 * chords(15.5)))
    np.save("factors.npy", np.exp(-0.01 * chords(15.5)).astype("f4"))
    stack = np.linspace(0.03, 0.04, 4)[:, None]
    np.save("lines.npy", (stack * chords(15.5)[:, None] + random.normal(0, 0.03, (40, 4, 32))).astype("f4"))
    gains = 1 + 0.03 * random.normal(size=(4, 32))
    with h5py.File("exchange.h5", "w") as file:
        file["exchange/data"] = counts(2e4 * gains * np.exp(-stack * chords(16.7)[:, None])) + 100
        file["exchange/data_white"] = counts(np.full((3, 4, 32), 2e4)) + 100
        file["exchange/data_dark"], file["exchange/theta"] = np.full((2, 4, 32), 100, "u2"), np.degrees(turn[:, 0])
    ellipsoids = runpy.run_path(str(Path(__file__).parents[1] / "operators" / "ellipsoids.py"))
    lines = 0.06 * ellipsoids["views"](ellipsoids["HEAD"], 7, np.arange(30) * 12.0, 100, 50, (18, 24), None)
    np.save("cone.npy", counts(2e4 * np.exp(-lines)))
    np.save("fan.npy", (lines[:, 9] + random.normal(0, 0.01, (30, 24))).astype("f4"))


def outcome(name):
    """The image and the recorded settings of a job whose inputs are in the current folder."""
    from torchmm.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        assert main([*JOBS[name].split(), "-o", "result.npz"]) == 0
    with np.load("result.npz") as file:
        return file["image"], json.loads(str(file["torchmm"]))


if __name__ == "__main__":
    target, stored = Path(sys.argv[1] if sys.argv[1:] else FIXTURE).absolute(), {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        for name in JOBS:
            image, settings = outcome(name)
            stored |= {name: image.astype(np.float32), f"{name} settings": json.dumps(settings)}
    np.savez_compressed(target, **stored)
